"""What a user must be told about the data and about the fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from flodestat.fitting import identifiability
from flodestat.fitting.identifiability import Dependence
from flodestat.fitting.projection import Propagation
from flodestat.fitting.sample import Sample
from flodestat.fitting.scaling import Scaling
from flodestat.records.fit import Fit
from flodestat.records.spec import Spec
from flodestat.structure.terms import Surface

FEW = 10  # trials, groups or time points
_NOISELESS = 1e-6  # as a share of the response's variance


def examine(spec: Spec, sample: Sample, scaling: Scaling) -> list[str]:
    """Refuse columns that cannot be told apart, and describe where one is not determined."""
    diagnosis = identifiability.diagnose(spec.design, sample, scaling.unity * scaling.spreads)
    if diagnosis.dependence is not None:
        raise ValueError(_dependence(spec, diagnosis.dependence, scaling, round(sample.trials)))
    notes = []
    for column, windows in diagnosis.windows.items():
        spans = scaling.origin + scaling.span * np.array(windows)
        notes.append(
            f"The data do not determine the coefficient of {spec.names[column]!r} from "
            f"{_listed(spans)}, where it is the same in all trials or follows other terms; the "
            "values there come from smoothing."
        )
    return notes


def _dependence(spec: Spec, found: Dependence, scaling: Scaling, trials: int) -> str:
    name = spec.names[found.column]
    others = ", ".join(repr(spec.names[other]) for other in found.others)
    if spec.initial and found.column == len(spec.names) - 1:
        return (
            f"The first value of {spec.encoder.response!r} is the same in every trial, or follows "
            "from the other terms, so it cannot be a covariate. Use initial=False."
        )
    if not found.others:
        return (
            f"Term {name!r} has the same value everywhere, so it has no effect to estimate. "
            "Remove it from the formula or, if it is a level of a factor, add trials that have it."
        )
    if found.by_time and all(scaling.unity[other] for other in found.others):
        return (
            f"Term {name!r} is the same curve in every trial, so its effect cannot be told from "
            f"that of {others}. Remove it, or remove the intercept with '- 1'."
        )
    remedy = "Remove one of them from the formula."
    if trials < len(spec.names):
        remedy = f"{trials} trials cannot determine {len(spec.names)} columns: use fewer terms."
    at = " at every time" if found.by_time else ""
    return f"Term {name!r} is collinear with {others}{at}. {remedy}"


def about_data(spec: Spec) -> list[str]:
    """Describe features of the data that limit what the fit can claim."""
    notes, units = list(spec.dataset.notes), spec.units
    if units < FEW:
        notes.append(
            f"With only {units} {spec.unit_name}, standard errors, bands and tests are rough."
        )
    points = spec.design.points
    if points < FEW:
        notes.append(f"With only {points} time points, coefficient functions are coarse.")
    if spans := _unobserved(spec):
        notes.append(
            f"No trial has a response from {_listed(spans)}, so the data do not determine the "
            "coefficients there; the values come from smoothing."
        )
    first = spec.trials.first_responses
    if not np.ptp(first):
        notes.append(
            f"All {len(first)} trials start at exactly {first[0, 0]:g}. If the first value was "
            "subtracted, its noise is in all later values, which the model does not allow for."
        )
    return notes


def _listed(spans: Iterable[Any]) -> str:
    return " and from ".join(f"{start:.4g} to {end:.4g}" for start, end in spans)


def _unobserved(spec: Spec) -> list[tuple[float, float]]:
    """Return the stretches without any response that are too long for the splines to bridge."""
    trials, (start, end) = spec.trials, spec.encoder.time_range
    observed = ~np.isnan(trials.response)
    seen = trials.time[observed if len(trials.time) > 1 else observed.any(axis=0, keepdims=True)]
    edges = np.concatenate([[start], np.unique(seen), [end]])
    knots = (end - start) / max(1, *(term.n_basis - 3 for term in spec.design.terms))
    limits = np.pad(np.full(len(edges) - 3, 3 * knots), 1, constant_values=knots)
    return [(edges[i], edges[i + 1]) for i in np.flatnonzero(np.diff(edges) > limits * 1.001)]


def about_fit(fit: Fit, sample: Sample) -> list[str]:
    """Describe what is amiss or at a limit in a finished fit."""
    spec, scaling, estimate, notes = fit.spec, fit.scaling, fit.estimate, []
    if not estimate.converged:
        notes.append(
            f"The fit did not converge (maxiter={fit.options.maxiter}), so the estimates may "
            "be off. Raise maxiter, or simplify the model."
        )
    if estimate.theta_estimated:
        notes += _about_rates(spec, estimate.theta)
    if estimate.scale < _NOISELESS:
        offset = "" if scaling.indicators.any() else " If it has a large offset, add an intercept."
        notes.append(
            f"There is almost no noise in {spec.encoder.response!r}, so the noise variance and the "
            f"log-likelihood mostly reflect rounding and the splines' limits.{offset}"
        )
    if spec.design.effects and _effects_over_noise(fit, sample) < 0.01:
        notes.append(
            "The trial-to-trial variance is about zero, so random_effects=False would fit as well."
        )
    return notes


def _about_rates(spec: Spec, theta: np.ndarray) -> list[str]:
    design, notes = spec.design, []
    values = theta * design.parameters.units(spec.span)
    shares = theta / design.parameters.upper
    for name, value, share in zip(spec.theta_names, values, shares, strict=True):
        if share < 1e-12:
            notes.append(
                f"{name} ended on its lower bound of 0, so its interval is approximate. The "
                "response may be growing, which the model cannot show."
            )
        elif share > 0.3:
            where = "ended on" if share > 0.999 else "is near"
            notes.append(
                f"{name} = {value:.4g} {where} its upper bound, and stands for something faster "
                f"than the samples can show. Consider {design.dynamics.simpler}."
            )
    return notes


def _effects_over_noise(fit: Fit, sample: Sample) -> float:
    """Return the variance that trial effects add to a response, as a share of the noise's."""
    design, estimate = fit.spec.design, fit.estimate
    flow = Propagation(design, sample.batches[0], estimate.theta)
    curves = flow.operator(design.effect_forcing(flow))
    return float(np.tensordot(1 / estimate.precision(design), curves**2, 1).mean())


def remarks(spec: Spec, sample: Sample) -> list[str]:
    """Describe what the summary should say, though nothing is amiss."""
    found = []
    for column, term in enumerate(spec.design.terms):
        if isinstance(term, Surface):
            shapes = identifiability.shapes_spanned(sample, column, term.n_basis)
            if shapes < term.n_basis - 1:
                found.append(
                    f"Input {spec.names[column]!r} spans only about {shapes} shapes, so its "
                    "surface is only partly determined by the data and the rest comes from "
                    "smoothing. Predictions for inputs of such shapes are not affected."
                )
    if sample.clusters < spec.units:
        found.append(
            f"The {spec.unit_name} were left out in {sample.clusters} random blocks, not singly."
        )
    return found
