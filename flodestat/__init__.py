"""Models for repeated trajectories driven by measured inputs.

The names in ``__all__`` are the public interface. The subpackages that they come from are not.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from flodestat import datasets
from flodestat._version import __version__
from flodestat.files.reading import read_csv
from flodestat.files.recording import read_recording
from flodestat.frames.frame import FunctionalDataFrame
from flodestat.models.comparison import compare
from flodestat.models.fconc import FConc
from flodestat.models.fhist import FHist
from flodestat.models.flode import Flode
from flodestat.results.results import load

if TYPE_CHECKING:
    from flodestat import metrics, simulation

flode = Flode.from_formula
fhist = FHist.from_formula
fconc = FConc.from_formula

__all__ = [
    "FConc",
    "FHist",
    "Flode",
    "FunctionalDataFrame",
    "__version__",
    "compare",
    "datasets",
    "fconc",
    "fhist",
    "flode",
    "load",
    "metrics",
    "read_csv",
    "read_recording",
    "simulation",
]


def __getattr__(name: str) -> ModuleType:
    """Import on first use the modules that a fit does not need, since they are slow to load."""
    if name in ("metrics", "simulation"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
