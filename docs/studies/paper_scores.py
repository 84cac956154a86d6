"""What the paper's study measures on one simulated data set.

Each function returns figures named ``"fit: figure"``.
"""

import time
from functools import lru_cache

import numpy as np

import flodestat as fs
from flodestat import metrics

TERMS = {"B0": "Intercept", "B1": "x"}
METHODS = {"default": "em", "published": "published"}
FITS = {
    "default": lambda data: fs.flode("y ~ x", data).fit(),
    "published": lambda data: fs.flode("y ~ x", data).fit(method="published"),
    "fhist": lambda data: fs.fhist("y ~ x", data).fit(),
    "fconc": lambda data: fs.fconc("y ~ x", data).fit(),
    "fhist+initial": lambda data: fs.fhist("y ~ x", data, initial=True).fit(),
    "fconc+initial": lambda data: fs.fconc("y ~ x", data, initial=True).fit(),
}
SHRINKAGES, BASES = (0.001, 0.01), (10, 20, 30, 40)
NEW_TRIALS, NEW_SEED = 10_000, 1


def simulate(design, trials, rng):
    """Simulate a design: a value of alpha, or "fhist"."""
    if design == "fhist":
        return fs.simulation.simulate_fhist(trials, rng=rng)
    return fs.simulation.simulate_flode(trials, alpha=design, rng=rng)


@lru_cache(maxsize=1)
def _new_trials(design):
    data = simulate(design, NEW_TRIALS, NEW_SEED).data
    return data, data.to_frame()["y"].to_numpy()


def _named(fits):
    return {f"{fit}: {name}": value for fit, own in fits.items() for name, value in own.items()}


def _errors(res, truth):
    """Return errors with the paper's sign: the truth less the estimate."""
    figures, coef = {"alpha error": truth.alpha - res.alpha}, res.coef()
    for name, term in TERMS.items():
        figures[f"{name} IE"] = metrics.ie(truth.coef[term], coef[term])
        figures[f"{name} MSE"] = metrics.ise(truth.coef[term], coef[term])
    return figures


def _coverage(result, truth):
    bands = {name: result.conf_band(term) for name, term in TERMS.items()}
    return {
        name: metrics.coverage(truth.coef[TERMS[name]].to_numpy(), band["lower"], band["upper"])
        for name, band in bands.items()
    }


def all_models(rng, design):
    truth, (new, responses) = simulate(design, 100, rng), _new_trials(design)
    fits = {}
    for name, fit in FITS.items():
        started = time.process_time()
        res = fit(truth.data)
        fits[name] = {
            "seconds": time.process_time() - started,
            "iterations": len(res.fit_history) - (name != "published"),  # less the start
            "converged": res.converged,
            "MAPE": metrics.mape(responses, res.predict(new).to_numpy()),
        }
        if not name.startswith("fconc"):
            fits[name]["ISE"] = metrics.ise(truth.surface, res.surface("x"))
        if name in METHODS and design != "fhist":
            fits[name].update(_errors(res, truth))
    return _named(fits)


def both_methods(rng, alpha, trials):
    truth = simulate(alpha, trials, rng)
    return _named({name: _errors(FITS[name](truth.data), truth) for name in METHODS})


def analytic_bands(rng):
    truth = simulate(4, 100, rng)
    return _named({name: _coverage(FITS[name](truth.data), truth) for name in METHODS})


def bands_with_alpha_held(rng, replicates):
    truth, fits = simulate(4, 100, rng), {}
    for name in METHODS:
        draws = FITS[name](truth.data).bootstrap(replicates, refit_alpha=False, rng=rng)
        fits[name] = _coverage(draws, truth)
    return _named(fits)


def tuning(rng):
    truth, fits = simulate(4, 100, rng), {}
    fine = np.linspace(0, 1, 201)
    for name, method in METHODS.items():
        for shrinkage in SHRINKAGES:
            results = {
                size: fs.flode("y ~ x", truth.data, n_basis=size, shrinkage=shrinkage).fit(method)
                for size in BASES
            }
            usual = results[20].coef()["x"]
            for size, res in results.items():
                curvature = np.diff(res.coef(fine)["x"], 2) / fine[1] ** 2
                fits[f"{name}, {shrinkage}, {size}"] = {
                    **_errors(res, truth),
                    "curvature": np.sqrt(np.mean(curvature**2)),
                    "change": np.sqrt(metrics.ise(usual, res.coef()["x"])),
                }
    return _named(fits)
