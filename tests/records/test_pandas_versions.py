"""Saved fits move between versions of pandas, whatever their trials are called."""

import json
import runpy
from pathlib import Path

import pandas as pd
import pytest

import flodestat as fs
from flodestat.formula.indexes import decode_value
from support import assert_close

FOLDER = Path(__file__).parents[1] / "saved" / "pandas2"
SCRIPT = runpy.run_path(str(FOLDER / "write.py"))


def assert_predicts(res, ids):
    new = SCRIPT["table"](ids).assign(x=lambda frame: frame.x + 1)
    assert_close(res.predict(new), json.loads((FOLDER / "predicted.json").read_text()), 1e-8)


@pytest.mark.parametrize("name", SCRIPT["IDS"])
def test_a_fit_saved_under_pandas_2_opens_with_its_ids_and_predicts(name):
    ids, res = SCRIPT["IDS"][name], fs.load(FOLDER / f"{name}.flodestat")
    trials, rows = res.random_effects.index, res.fittedvalues.index
    assert (trials.tolist(), rows.tolist()) == (ids.tolist(), ids.repeat(5).tolist())
    assert type(rows) is type(ids)
    assert_predicts(res, ids)


@pytest.mark.parametrize("name", SCRIPT["FACTORS"])
def test_so_does_one_with_such_values_as_levels(name):
    assert_predicts(fs.load(FOLDER / f"factor_{name}.flodestat"), SCRIPT["IDS"][name])


@pytest.mark.parametrize(
    ("old", "new", "offset"),
    [("2A-JUN", "2Y-JUN", pd.offsets.YearEnd(2, month=6)), ("15T", "15min", pd.offsets.Minute(15))],
)
def test_both_spellings_of_a_frequency_are_read(old, new, offset):
    for alias in (old, new):
        assert decode_value(["period", ["2024", alias]]) == pd.Period("2024", offset)
