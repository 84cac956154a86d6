import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from flodestat import FunctionalDataFrame

from_wide = FunctionalDataFrame.from_wide


def table(names):
    names = names.split() if isinstance(names, str) else names
    return pd.DataFrame(np.arange(2.0 * len(names)).reshape(2, -1), columns=names)


def curves(data):
    return {name: data[name].columns.tolist() for name in data.columns if data[name].ndim == 2}


@pytest.mark.parametrize("spell", [float, str, "{:g}".format, lambda t: pd.Timedelta(seconds=t)])
@pytest.mark.parametrize("times", [[0, 0.25, 0.5, 0.75, 1], [-2, -1, 0], [1.1, 1.2, 1.3]])
def test_columns_that_are_bare_times_are_one_named_curve(times, spell):
    wide = table(list(map(spell, times))).assign(dose_1=1, dose_2=2)
    with pytest.raises(ValueError, match="name="):
        from_wide(wide)
    data = from_wide(wide, name="paw")
    assert curves(data) == {"paw": times}
    assert_allclose(data["paw"], wide.iloc[:, :-2].astype(float))


def test_a_pivot_is_undone(frame):
    wide = frame.pivot(index=["mouse", "trial"], columns="time", values="y")
    pd.testing.assert_frame_equal(from_wide(wide, name="y")["y"], wide)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("y..2 y..1 y.0 y.1", {"y": [-2, -1, 0, 1]}),
        ("y_.1 y_.0.5 y_0 y_0.5", {"y": [-1, -0.5, 0, 0.5]}),
        ("X.1 X.0.5 X0 X0.5", {"X": [-1, -0.5, 0, 0.5]}),
        ("t0 t0.5 t1", {"t": [0, 0.5, 1]}),
        ("t0.0 t0.5 t1.0 t1.5", {"t": [0, 0.5, 1, 1.5]}),
        ("t-2 t-1 t0 t1", {"t": [-2, -1, 0, 1]}),
        ("y-1 y-2 y-3", {"y-": [1, 2, 3]}),
        ("y_-0.1 y_1.4e-17 y_0.1", {"y": [-0.1, 1.4e-17, 0.1]}),
        ("y_−1 y_0 y_0,5 y_+1", {"y": [-1, 0, 0.5, 1]}),
        ("y_0.1 y_0.2 y_0.5", {"y": [0.1, 0.2, 0.5]}),
        ("y0 y.1 y.2 y.3", {"y": [1, 2, 3]}),
        ("y_1 y_2 y_3 dose1 dose2", {"y": [1, 2, 3]}),
        ("y1 y2 y3 x_1 x_2 x_3", {"y": [1, 2, 3], "x": [1, 2, 3]}),
        ("emg1.1 emg1.2 emg2.1 emg2.2", {"emg1": [1, 2], "emg2": [1, 2]}),
        ("emg1.-1 emg1.0 emg1.1", {"emg1": [-1, 0, 1]}),
        ("ch0.5 ch0.6 ch1.5 ch1.6", {"ch0": [5, 6], "ch1": [5, 6]}),
        ("emg1.0 emg1.25 emg1.50", {"emg1": [0, 25, 50]}),
        ("ch_1_0 ch_1_5 ch_2_0 ch_2_5", {"ch_1": [0, 5], "ch_2": [0, 5]}),
        ("ch_1_0 ch_1_0.5 ch_1_1", {"ch_1": [0, 0.5, 1]}),
        ("y_0 y_10 x_0 x_5 x_10", {"y": [0, 5, 10], "x": [0, 5, 10]}),
    ],
)
def test_names_that_have_one_reading(names, expected):
    assert curves(from_wide(table(names))) == expected


@pytest.mark.parametrize(
    ("names", "name", "expected"),
    [
        ("t0 t0.5 t1 dose_1 dose_2", "t", {"t": [0, 0.5, 1]}),
        ("y1 y2 y3 y4 y5 dose_1 dose_2", "y", {"y": [1, 2, 3, 4, 5]}),
        ("a_1 a_2 b_1 b_2 b_3 b_4", "b", {"b": [1, 2, 3, 4]}),
        ("a_1 a_2 b_1 b_2 b_3", ["a", "b"], {"a": [1, 2, 3], "b": [1, 2, 3]}),
        ("t1.0 t1.5 t2.0 t2.5", "t", {"t": [1, 1.5, 2, 2.5]}),
        ("t1.0 t1.5 t2.0 t2.5", ["t1", "t2"], {"t1": [0, 5], "t2": [0, 5]}),
        ("y_1.0 y_1.1 y_1.2", "y", {"y": [1, 1.1, 1.2]}),
        ("y_1.0 y_1.1 y_1.2", "y_1", {"y_1": [0, 1, 2]}),
        ("y_m1 y_0 y_1 y_2", "y", {"y": [0, 1, 2]}),
        ("y_0 y_0_5 y_1 y_1_5", "y", {"y": [0, 1]}),
    ],
)
def test_name_settles_those_that_have_two(names, name, expected):
    with pytest.raises(ValueError, match="name="):
        from_wide(table(names))
    assert curves(from_wide(table(names), name=name)) == expected


@pytest.mark.parametrize(
    ("names", "name", "message"),
    [
        ("y_0 y_.5 y_1", None, "minus sign, or not"),
        ("00:00 00:30 01:00 01:30", None, "No columns"),
        ("y_1 y_2", "paw", "Correct `name`"),
        ("y y.1 y.2", None, "number of their own"),
    ],
)
def test_refused_names(names, name, message):
    with pytest.raises(ValueError, match=message):
        from_wide(table(names), name=name)


def test_missing_trial_numbers_get_advice_that_works():
    columns = [pd.Series([1.0, 2, 3, i], name=f"y.{i}") for i in range(125)]  # a block each
    wide = pd.concat([pd.Series([1, None, 2, None], name="trial"), *columns], axis=1)
    with pytest.raises(ValueError, match=r"missing in 2 of 4 rows.*drop\(columns='trial'\)"):
        from_wide(wide)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert from_wide(wide.drop(columns="trial"))["y"].shape == (4, 125)
