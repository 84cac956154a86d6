import re
import runpy
import textwrap
from pathlib import Path

import pytest
from matplotlib import pyplot

import flodestat as fs

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.rst").read_text(encoding="utf-8")


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fs.datasets.load_gait().to_frame().to_csv("strides.csv", index=False)
    namespace = {}
    for block in re.findall(r"code:: python\n\n((?:    .*\n)+)", README):
        exec(textwrap.dedent(block), namespace)
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert "Flode Regression Results" in printed
    assert "fhist+initial" in printed


def test_the_first_command_prints_a_summary(capsys):
    runpy.run_path(str(ROOT / re.search(r"bin/python (\S+)", README)[1]))
    assert "half-life" in capsys.readouterr().out


def test_ci_runs_the_readmes_test_command():
    assert re.search(r"python3 -m venv .*pytest.*", README)[0] in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("module", [fs, fs.simulation, fs.metrics, fs.datasets])
def test_every_public_name_is_in_the_manual(module):
    page = (ROOT / "docs/api.rst").read_text()
    assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", page)] == []
