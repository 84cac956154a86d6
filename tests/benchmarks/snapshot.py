"""Record the results of a spread of fits, to show that a reshaping of the code changes none.

Run ``python tests/benchmarks/snapshot.py FILE`` before the change, which writes the file, and again
after it, which compares. The weather is real; the other data are simulated.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import flodestat as fs

TOLERANCE = 1e-6


def simulated(n_trials, n_points, simulate=fs.simulation.simulate_flode, **options):
    frame = simulate(n_trials, n_points, rng=0, **options).data.to_frame()
    return frame.assign(
        side=np.where(frame.trial % 2, "l", "r"),
        mouse=frame.trial // 4,
        z=np.cos(frame.trial * frame.time),
    )


def cases():
    """Yield a name, a model and the arguments of its fit."""
    rng = np.random.default_rng(0)
    plain, second = simulated(48, 30), simulated(40, 40, order=2)
    gaps = plain.assign(y=plain.y.mask(rng.random(len(plain)) < 0.1))
    own = plain.assign(time=plain.time + rng.uniform(0, 0.01, len(plain)))
    units = plain.assign(time=3 + 40 * plain.time, y=50 + 9 * plain.y)
    for weighting in ("auto", "model", "equal"):
        for name, model in {
            "flode": fs.flode("y ~ x", plain),
            "units": fs.flode("y ~ x + side + const(z)", units),
            "gaps": fs.flode("y ~ x", gaps),
            "own times": fs.flode("y ~ x", own, n_basis=8),
            "groups": fs.flode("y ~ x + z", plain, groups="mouse"),
            "alpha_by": fs.flode("y ~ x", units, alpha_by="side"),
            "order 2": fs.flode("y ~ x", second.assign(time=2 * second.time), order=2),
            "no effects": fs.flode("y ~ 0 + x", plain, random_effects=False),
            "fhist": fs.fhist("y ~ x", gaps, n_basis=7, max_lag=0.6, initial=True),
            "fconc": fs.fconc("y ~ x * side", units),
        }.items():
            yield f"{name}, {weighting}", model, {"weighting": weighting}
        yield (
            f"model errors, {weighting}",
            fs.flode("y ~ x", gaps),
            {
                "weighting": weighting,
                "cov_type": "model",
            },
        )
    nested = plain.assign(day=plain.trial % 2)
    late = simulated(48, 30, delay=0.05, direct=1.0, input_splines=10)
    for name, model in {
        "subjects": fs.flode("y ~ x + (1 + x | mouse)", gaps, n_basis=8),
        "sessions": fs.fconc("y ~ x + (1 | mouse/day)", nested, n_basis=8),
        "timings": fs.flode("y ~ lag(x) + direct(x)", late),
        "timings with gaps": fs.flode("y ~ lag(held(x), 0.05)", gaps),
        "late fconc": fs.fconc("y ~ lag(x, upto=0.1)", late),
        "arrays": fs.Flode(*(plain[c].to_numpy().reshape(48, 30) for c in "yx"), plain.time[:30]),
    }.items():
        yield name, model, {}
    yield "fixed", fs.flode("y ~ x", units), {"fixed_alpha": 0.1}
    yield "published", fs.flode("y ~ x", units), {"method": "published"}
    yield "long", fs.flode("y ~ x", simulated(20, 700)), {}
    yield "many", fs.flode("y ~ x", simulated(6000, 12)), {}
    yield "gait", fs.flode("paw ~ biceps + triceps", fs.datasets.load_gait()), {}
    yield "weather", fs.flode("temp_air ~ solar + wind_speed", fs.datasets.load_weather()), {}


def figures(model, options):
    res = model.fit(**options)
    names = "params bse llf aic edf vcomp fittedvalues random_effects initial_values"
    found = {name: getattr(res, name) for name in names.split()}
    found["dynamics"] = res.dynamics()
    found["band"] = res.conf_band(simultaneous=True).iloc[:, 1:]
    found["tests"] = res.wald_test_terms().table
    found["prediction"] = res.get_prediction().summary_frame()
    found["simulated"] = res.simulate(rng=0)
    found["draws"] = res.bootstrap(3, rng=0).draws
    found["paper's draws"] = res.bootstrap(2, refit_alpha=False, rng=0).draws
    found["held out"] = model.cross_validate(2, rng=0, **options).predictions
    found["forecast"] = res.get_prediction(given=res.coef().index[10]).summary_frame()
    found["summary"] = str(res.summary())
    return found


def distance(new, old):
    """Return the largest difference over the largest value, or 1 if labels or text differ."""
    if isinstance(old, str):
        return float(new != old)
    if isinstance(old, pd.Series | pd.DataFrame):
        same = len(new.axes) == len(old.axes) and all(map(pd.Index.equals, new.axes, old.axes))
        if not same:
            return 1.0
    new, old = (np.nan_to_num(np.asarray(x, float), posinf=0.0) for x in (new, old))
    return np.abs(new - old).max(initial=0.0) / (np.abs(old).max(initial=0.0) or 1.0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    path = Path(sys.argv[1])
    now = {name: figures(model, options) for name, model, options in cases()}
    if not path.exists():
        path.write_bytes(pickle.dumps(now))
        raise SystemExit(0)
    distances = pd.Series(
        {
            (case, name): distance(now[case][name], old)
            for case, found in pickle.loads(path.read_bytes()).items()
            for name, old in found.items()
        }
    )
    print(f"{len(now)} fits, {len(distances)} results; the largest differences:")
    print(distances.nlargest(max(5, (distances > TOLERANCE).sum())).to_string())
    raise SystemExit(int(distances.max() > TOLERANCE))
