"""The stages of a fit: check the options, scale, examine, estimate, assess, report."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from flodestat._arguments import choice, positive, whole
from flodestat.estimation.fit import Fit, Settings, fit
from flodestat.estimation.published_estimate import published_design, published_estimate
from flodestat.estimation.sample import Sample
from flodestat.estimation.scaling import Scaling
from flodestat.inference.covariance import COV_TYPES
from flodestat.inference.uncertainty import assess
from flodestat.models import notes
from flodestat.numerics.threads import single_threaded
from flodestat.numerics.trials import Array
from flodestat.results.results import Results
from flodestat.results.specification import Options, Record, Specification

FIT_OPTIONS = ("method", "weighting", "cov_type", "start_alpha", "fixed_alpha", "maxiter", "tol")
_LIMITS = {"em": (200, 1e-8), "published": (99, 1e-4)}  # maxiter and tol


def checked_options(
    spec: Specification,
    method: str = "em",
    weighting: str = "auto",
    cov_type: str = "cluster",
    start_alpha: Any = None,
    fixed_alpha: Any = None,
    maxiter: int | None = None,
    tol: float | None = None,
) -> Options:
    """Check the arguments of `fit` against each other and the model."""
    default_maxiter, default_tol = _LIMITS[choice("method", method, _LIMITS)]
    if start_alpha is not None and fixed_alpha is not None:
        raise ValueError("Pass start_alpha or fixed_alpha, not both.")
    settings = Settings(
        choice("weighting", weighting, ("auto", "model", "equal")),
        None if start_alpha is None else scaled_rates(spec, "start_alpha", start_alpha),
        None if fixed_alpha is None else scaled_rates(spec, "fixed_alpha", fixed_alpha),
        default_maxiter if maxiter is None else whole("maxiter", maxiter, 1),
        default_tol if tol is None else positive("tol", tol),
    )
    if method == "published":
        _check_published(spec, weighting)
    if cov_type == "model" and "groups" in spec.dataset.labels:
        raise ValueError(
            "cov_type='model' takes trials to be independent, which `groups` says they are not. "
            "Use cov_type='cluster', or build the model without groups."
        )
    return Options(method, choice("cov_type", cov_type, COV_TYPES), settings)


def scaled_rates(spec: Specification, name: str, value: Any) -> Array:
    """Convert a user's alpha to the engine's rates, (levels, order)."""
    design, order = spec.design, spec.design.dynamics.order
    if not order:
        raise ValueError(f"{spec.model} has no alpha, so {name} does not apply. Leave it out.")
    form = "a number" if order == 1 else f"the values ({', '.join(design.dynamics.names)})"
    labels = spec.dataset.labels.get("alpha_by")
    if labels is not None:
        form += f", or a dict of them for the levels {labels.levels.tolist()}"
    try:
        if labels is not None and isinstance(value, Mapping | pd.Series):
            value = [value[level] for level in labels.levels]
        rates = np.asarray(value, dtype=float).reshape(-1, order)
        rates = np.broadcast_to(rates, (design.levels, order))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must be {form}, not {value!r}.") from error
    units = Scaling.of_time(spec.schema.time_range, 0).rate_units(order)
    bounds = 100 * design.upper_bounds * units
    if not ((rates >= 0) & (rates <= bounds)).all():
        limit = ", ".join(f"{bound:.4g}" for bound in bounds[0])
        raise ValueError(f"{name}={value!r} must lie between 0 and {limit}, per unit of time.")
    return rates / units


def _check_published(spec: Specification, weighting: str) -> None:
    design, trials = spec.design, spec.trials
    steps = np.diff(trials.time[0])
    obstacles = {
        spec.model: not design.dynamics.order,
        f"order={design.dynamics.order}": design.dynamics.order > 1,
        "alpha_by": design.levels > 1,
        "const() terms": any(term.n_basis == 1 for term in design.terms),
        "weighting='equal'": weighting == "equal",
        "missing responses or unequal trials; it needs a complete, shared grid": (
            len(trials.time) > 1 or np.isnan(trials.response).any()
        ),
        "uneven times; it needs an equally spaced grid": np.ptp(steps) > 0.03 * steps.mean(),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ValueError(f"method='published' does not support {obstacle}. Use method='em'.")


def standardised(
    spec: Specification, rows: Array | slice = slice(None)
) -> tuple[Scaling, Sample, list[str]]:
    """Scale the trials at `rows`, and examine whether they determine the terms."""
    trials, level = spec.trials.take(rows), spec.level[rows]
    with single_threaded():
        scaling = Scaling.standardising(trials, level, spec.design, spec.schema.time_range)
        sample = Sample.build(trials, level, spec.group[rows], spec.design, scaling)
        return scaling, sample, notes.examine(spec, sample, scaling)


def estimate(
    spec: Specification,
    options: Options,
    scaling: Scaling,
    sample: Sample,
    rows: Array | slice = slice(None),
) -> tuple[Scaling, Fit]:
    """Fit the trials at `rows`, which `standardised` has made into `sample`."""
    if options.method == "em":
        return scaling, fit(spec.design, sample, options.settings)
    trials = spec.trials.take(rows)
    design = published_design(spec.design, trials.response.shape[1], spec.shrinkage)
    scaling = Scaling.of_time(spec.schema.time_range, len(design.terms))
    sample = Sample.build(trials, spec.level[rows], spec.group[rows], design, scaling)
    found = published_estimate(trials, design, spec.shrinkage, options.settings)
    return scaling, Fit.about(design, sample, found)


def results(
    spec: Specification, options: Options, scaling: Scaling, sample: Sample, found: list[str]
) -> Results:
    """Fit all trials, and warn once of whatever the user should know."""
    with single_threaded():
        scaling, done = estimate(spec, options, scaling, sample)
        spec = replace(spec, design=done.design)
        uncertainty = assess(done, options.cov_type, spec.tested, scaling.uncentring(done.design))
        found = [*notes.about_fit(spec, options, scaling, done), *notes.about_data(spec), *found]
        remarks = tuple(notes.remarks(spec, sample))
        record = Record(spec, options, scaling, done.estimate, uncertainty, tuple(found), remarks)
        finished = Results(record)
    if found:
        category = EstimationWarning if finished.converged else ConvergenceWarning
        warnings.warn(" ".join(found), category, stacklevel=3)
    return finished
