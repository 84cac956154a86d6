"""Every route to a size limit is refused before it allocates."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import flodestat as fs
from support import small

FRAME = small(60, 8).assign(side=lambda f: f.trial % 30)


def with_inputs(frame, count):
    rng = np.random.default_rng(0)
    return frame.assign(**{f"x{k}": rng.normal(size=len(frame)) for k in range(count)})


def one_long_trial():
    sizes = np.r_[10_000, np.full(9_999, 3)]
    trial = np.repeat(np.arange(10_000), sizes)
    time = np.concatenate([np.arange(size) for size in sizes])
    return with_inputs(pd.DataFrame({"trial": trial, "time": time, "side": trial % 20}), 5)


LONG = one_long_trial()
HUGE = np.broadcast_to(0.0, (15_000, 15_000))
CROSSED = " * ".join(f"x{k}" for k in range(17))
ROUTES = {
    "a wide basis": lambda: fs.flode("y ~ cr(x, df=15000)", FRAME),
    "a wide basis inside a call": lambda: fs.flode("y ~ const(cc(x, 15000))", FRAME),
    "many knots": lambda: fs.flode("y ~ bs(x, knots=np.linspace(0, 1, 15000))", FRAME),
    "many crossed inputs": lambda: fs.flode(f"y ~ {CROSSED}", with_inputs(FRAME, 17)),
    "a high power": lambda: fs.flode(
        f"y ~ ({CROSSED.replace('*', '+')})**17", with_inputs(FRAME, 17)
    ),
    "crossed inputs on a long trial": lambda: fs.flode("x0 ~ x1 * x2 * x3 * x4", LONG),
    "a factor on a long trial": lambda: fs.fconc("x0 ~ x1 * C(side)", LONG),
    "a basis on a long trial": lambda: fs.fhist("x0 ~ bs(x1, df=20)", LONG),
    "compare": lambda: fs.compare("x0 ~ x1 * x2 * x3 * x4", LONG),
    "arrays": lambda: fs.Flode(HUGE, HUGE[..., None], np.arange(15_000)),
    "from_arrays": lambda: fs.FunctionalDataFrame.from_arrays({"y": HUGE}, np.arange(15_000)),
    "simulate_flode": lambda: fs.simulation.simulate_flode(15_000, 15_000),
    "simulate_fhist": lambda: fs.simulation.simulate_fhist(15_000, 15_000),
    "simulate_fconc": lambda: fs.simulation.simulate_fconc(15_000, 15_000),
    "coefficients": lambda: fs.flode(
        "y ~ x * C(side)", small(60, 50).assign(side=lambda f: f.trial % 30), n_basis=50
    ),
    "alpha_by": lambda: fs.flode("y ~ x", FRAME, alpha_by="trial"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_it_is_refused_with_little_memory(route):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            ROUTES[route]()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_the_tensors_of_constant_terms_count_the_trial_effects(monkeypatch):
    monkeypatch.setattr("flodestat.models.tensors._MAX_TENSOR_CELLS", 3 * len(FRAME))
    with pytest.raises(ValueError, match="limit"):
        fs.flode("y ~ const(1) + const(x)", FRAME).design(4)
