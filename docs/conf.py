"""Sphinx settings."""

import doctest

import flodestat

project = "flodestat"
release = flodestat.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
# The docstrings' examples use their own module's names, as the API page says.
doctest_global_setup = """
import matplotlib
import numpy as np
import pandas as pd
from flodestat import FunctionalDataFrame, read_csv
from flodestat.datasets import *
from flodestat.metrics import *
from flodestat.simulation import *
matplotlib.use("Agg")
"""
plot_include_source = True
plot_formats = [("png", 100)]
plot_html_show_formats = False
plot_html_show_source_link = False
html_theme_options = {"page_width": "1120px", "body_max_width": "none"}
