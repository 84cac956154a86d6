"""Data and comparisons that several test modules use."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import flodestat as fs

REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv.gz")


def quietly(function, *args, **kwargs):
    """Call a function whose notes on the data are beside the point of the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        return function(*args, **kwargs)


def small(n_trials=12, n_points=16, rng=0, **options):
    return fs.simulation.simulate_flode(n_trials, n_points, rng=rng, **options).data.to_frame()


def gappy(frame, rng=0, share=0.15):
    """Blank some responses, first ones included, and end some trials early."""
    rng = np.random.default_rng(rng)
    ends = pd.Series(rng.uniform(0.7, 1.2, frame.trial.nunique()), frame.trial.unique())
    frame = frame[frame.time <= frame.trial.map(ends)]
    return frame.assign(y=frame.y.mask(rng.random(len(frame)) < share))


def jittered(frame, rng=0):
    """Give each trial its own times."""
    step = np.diff(np.unique(frame.time)).min()
    shift = np.random.default_rng(rng).uniform(-0.25, 0.25, len(frame)) * step
    return frame.assign(time=frame.time + shift)


def assert_close(actual, expected, tol=1e-6):
    """Compare on the scale of the whole array, so that values near zero ask no more."""
    expected = np.asarray(expected, dtype=float)
    assert_allclose(np.asarray(actual, float), expected, 0, tol * np.nanmax(np.abs(expected)))


def assert_same_fit(one, other, tol=1e-6):
    assert one.weighting == other.weighting
    assert_close(one.params, other.params, tol)
    assert_close(one.bse, other.bse, tol)
    assert abs(one.llf - other.llf) < tol * one.nobs


RECORDED = {
    "coef": {
        "Intercept": lambda t: 15 * np.cos(2 * np.pi * t),
        "x": lambda t: 20 + 12 * np.sin(2 * np.pi * t),
    },
    "input_splines": 12,
    "noise_sd": 0.3,
    "trial_sd": 7,
    "initial_sd": 0,
    "lead_in": 1,
}


def recorded(n_trials=60, n_points=40, rng=0, **options):
    """Simulate trials cut from a running record, with inputs of many shapes."""
    return fs.simulation.simulate_flode(n_trials, n_points, rng=rng, **RECORDED | options)
