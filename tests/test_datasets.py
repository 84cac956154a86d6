import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

from flodestat.datasets import load_dopamine, load_gait, load_weather

SCRIPTS = Path(__file__).parents[1] / "datasets"


@pytest.fixture(scope="module")
def gait():
    return load_gait()


@pytest.fixture(scope="module")
def weather():
    return load_weather()


@pytest.fixture(scope="module")
def recipe():
    return runpy.run_path(str(SCRIPTS / "gait" / "make.py"))


def test_gait_is_what_its_script_makes(gait, recipe):
    made = recipe["simulate"]()
    for column in ("paw", "biceps", "triceps"):
        # Another platform may round the fourth decimal the other way.
        assert_allclose(gait[column], made[column].to_numpy().reshape(161, 100), atol=1.1e-4)
    assert_allclose(gait["paw"].columns, np.linspace(0, 1, 100))


def test_gait_is_a_stance_and_one_lift(gait):
    paw = gait["paw"]
    assert np.ptp(paw.loc[:, :0.25].to_numpy(), axis=1).max() < 0.7
    assert paw.idxmax(axis=1).between(0.55, 0.7).all()
    assert (paw.max(axis=1) > 6).all()
    assert paw.iloc[:, -1].between(0.5, 2.5).all()
    assert min(gait[muscle].to_numpy().min() for muscle in ("biceps", "triceps")) > 0


@pytest.mark.parametrize(
    ("muscle", "start", "end", "sign"),
    [
        ("biceps", 0.25, 0.39, 1),
        ("biceps", 0.61, 0.67, 1),
        ("biceps", 0.75, 0.83, -1),
        ("triceps", 0.24, 0.46, -1),
        ("triceps", 0.64, 0.74, -1),
    ],
)
def test_gait_effects_have_the_papers_signs(recipe, muscle, start, end, sign):
    assert (sign * recipe["coefficient"](muscle, np.linspace(start, end)) > 2).all()


def test_gait_follows_its_equation(gait, recipe):
    # Regress the last height on the first and on each muscle's decayed push: all slopes are known.
    paw, time = gait["paw"].to_numpy(), np.linspace(0, 1, 100)
    decay = np.exp(-3.22 * (1 - time))
    pushes = [
        trapezoid(decay * recipe["coefficient"](muscle, time) * gait[muscle].to_numpy(), time)
        for muscle in ("biceps", "triceps")
    ]
    design = np.column_stack([np.ones(161), paw[:, 0], *pushes])
    slopes, rss, *_ = np.linalg.lstsq(design, paw[:, -1], rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * rss / 157)
    assert (np.abs(slopes[1:] - [decay[0], 1, 1]) < 3 * errors[1:]).all()
    assert errors.max() < 0.15


def test_weather_has_every_hour_of_three_years(weather):
    assert list(weather.trials) == list(pd.date_range("2014-01-01", "2016-12-31"))
    for column in ("temp_air", "solar", "wind_speed", "rain"):
        assert list(weather[column].columns) == list(range(24))
        assert weather[column].notna().all(axis=None)
    frame = weather.to_frame()
    assert (frame["month"] == frame["trial"].dt.month).all()


def test_weather_days_are_in_their_true_order(weather):
    temperature = weather["temp_air"].to_numpy()
    assert temperature[0, 0] == 0.815
    assert np.abs(temperature[1:, 0] - temperature[:-1, -1]).mean() < 0.6


def test_weather_is_in_its_stated_units(weather):
    rain = weather["rain"].sum(axis=1)
    assert_allclose(rain.groupby(rain.index.year).sum(), [605, 519, 542], atol=1)
    assert (weather["solar"][[0, 1, 2, 22, 23]] == 0).all(axis=None)


def test_the_weather_script_refuses_other_dates():
    true_times = runpy.run_path(str(SCRIPTS / "weather" / "make.py"))["true_times"]
    with pytest.raises(ValueError, match="every hour"):
        true_times(pd.Series(["2014-01-01 00:00:00"]))


def test_dopamine_rises_just_after_the_rewarded_cue_in_every_mouse():
    frame = load_dopamine().to_frame()
    assert frame.groupby(["mouse", "cue"]).trial.nunique().between(48, 50).sum() == 14
    assert_allclose(frame.time.unique(), np.arange(-49, 76) / 25)
    means = frame.pivot_table("dopamine", "time", ["cue", "mouse"])
    assert means.loc[:-0.04].abs().max().max() < 1
    assert (means["plus"].loc[0.2:0.6].mean() > means["minus"].loc[0.2:0.6].mean()).all()
