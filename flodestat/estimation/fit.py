"""One fit from start to end: scale, start, weigh both ways, choose."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flodestat.estimation import em, freedom, least_squares, leave_out
from flodestat.estimation.design import Design
from flodestat.estimation.estimate import Estimate, History
from flodestat.estimation.leave_out import Linearisation
from flodestat.estimation.normal_equations import NormalEquations
from flodestat.estimation.optimiser import Descent, minimise
from flodestat.estimation.projection import Propagations
from flodestat.estimation.sample import Sample
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Settings:
    """How to fit. `start` and `fixed` are rates in the engine's units, or None."""

    weighting: str
    start: Array | None
    fixed: Array | None
    maxiter: int
    tol: float


@dataclass
class Fit:
    """An estimate, and each cluster's weighted cross-product of [tangents, X, y] about it."""

    design: Design
    sample: Sample
    estimate: Estimate
    grams: Array

    @classmethod
    def about(cls, design: Design, sample: Sample, estimate: Estimate) -> Fit:
        """Linearise about the estimate."""
        return cls(design, sample, estimate, estimate.linearisation(design).cluster_grams(sample))

    @cached_property
    def total(self) -> Array:
        """The cross-product of all clusters."""
        return self.grams.sum(axis=0)

    @cached_property
    def penalty(self) -> Array:
        """The fitted penalty on the linearised model's unknowns."""
        return self.estimate.linearisation(self.design).padded(self.estimate.penalty(self.design))

    @cached_property
    def left_out(self) -> Array:
        """The linearised solutions that leave out one cluster each."""
        return leave_out.solutions(self.grams, self.total, self.penalty)


def fit(design: Design, sample: Sample, settings: Settings) -> Fit:
    """Fit the design under the weighting asked for, or the one that the data favour."""
    equations = NormalEquations(design, sample)
    rough = least_squares.search(equations, settings.fixed)
    if settings.weighting == "equal":
        return _EqualWeighting(equations, rough, settings).finished()
    starts = [rough.rates] if settings.start is None else [settings.start, rough.rates]
    model = Fit.about(design, sample, _by_likelihood(equations, starts, settings))
    if settings.weighting == "model":
        return model
    equal = _EqualWeighting(equations, rough, settings)
    gain = _gain(equal, model)
    chosen, other = model, equal.descent.point.solution.rates if rough.n_rates else rough.rates
    if _clearly_better(*gain):
        chosen, other = equal.finished(), model.estimate.rates
    chosen.estimate = replace(chosen.estimate, other_rates=other, gain=gain)
    return chosen


def _clearly_better(gain: float, error: float) -> bool:
    """Decide for equal weighting, which costs accuracy when the model is true."""
    return gain > max(2 * error, 0.005) or gain > max(error, 0.02)


def _by_likelihood(equations: NormalEquations, starts: list[Array], settings: Settings) -> Estimate:
    start, fixed = starts[0], settings.fixed is not None
    ascent = em.maximise(equations, starts, fixed, settings.maxiter, settings.tol)
    edges = np.cumsum([start.size, len(equations.design.effects.penalties)])
    rates, effects, terms = np.split(ascent.path, edges, axis=1)
    rates = np.expm1(rates).reshape(len(rates), *start.shape)
    if fixed:
        rates[:] = settings.fixed  # as given, without the rounding of the logarithm
    history = History(ascent.deviance, ascent.scale, rates, np.exp(effects), np.exp(terms))
    coef, converged = ascent.descent.point.solution.coef, ascent.descent.converged
    return Estimate("model", coef, history, converged, not fixed, equations.dof)


class _EqualWeighting:
    """The least-squares mean, whose variances are estimated only if it is chosen."""

    def __init__(
        self, equations: NormalEquations, rough: Linearisation, settings: Settings
    ) -> None:
        self._equations, self._rough, self._settings = equations, rough, settings
        self.grams = rough.cluster_grams(equations.sample)
        penalties = rough.padded(equations.design.penalties)
        count = min(len(self.grams), least_squares.TUNING_FOLDS)
        folds = np.array([self.grams[fold::count].sum(axis=0) for fold in range(count)])
        weights = least_squares.tune(folds, len(self.grams), penalties, equations.floor)
        self.total = total = folds.sum(axis=0)
        tuned = weights @ penalties
        edf = freedom.degrees_of_freedom(total, leave_out.inverse(total, tuned), rough.slices)
        self.penalty, relief = freedom.lightened(total, tuned, rough.slices, edf)
        self.weights = weights * equations.design.for_penalties(relief)

    @cached_property
    def descent(self) -> Descent[least_squares.Residual]:
        rough, settings = self._rough, self._settings
        penalty = self.penalty[rough.n_rates :]
        criterion = least_squares.LeastSquares(self._equations, settings.fixed, penalty)
        return minimise(criterion, np.log1p(rough.rates).ravel(), settings.maxiter, settings.tol)

    def finished(self) -> Fit:
        design, sample, settings = self._equations.design, self._equations.sample, self._settings
        mean = self.descent.point.solution
        rates = mean.rates if settings.fixed is None else settings.fixed
        propagations = Propagations(design, rates)
        residuals = tuple(
            replace(
                batch,
                response=propagations(batch).residual(batch, design.forcing(batch, mean.coef)),
                columns=(),
            )
            for batch in sample.batches
        )
        held = NormalEquations(replace(design, terms=()), replace(sample, batches=residuals))
        spread = _by_likelihood(held, [rates], replace(settings, fixed=rates))
        weights = np.tile(self.weights, (len(spread.history.scale), 1))
        history = replace(spread.history, term_weights=weights)
        converged = spread.converged and self.descent.converged
        estimate = Estimate(
            "equal", mean.coef, history, converged, settings.fixed is None, spread.dof
        )
        if self._rough.n_rates:
            return Fit.about(design, sample, estimate)
        return Fit(design, sample, estimate, self.grams)  # the design has not moved


def _gain(equal: _EqualWeighting, model: Fit) -> tuple[float, float]:
    """Compare the weightings by how they predict each cluster when it is left out.

    Root mean squares, not squares, are compared, so that one wild trial does not decide.
    """
    design, estimate = model.design, model.estimate
    linear = estimate.linearisation(design)
    full = leave_out.solve(model.total, leave_out.steadied(model.total, model.penalty))
    left_out = model.left_out + np.append(np.zeros(linear.n_rates), estimate.coef) - full
    anchored = equal.grams
    if linear.n_rates:
        anchored = replace(linear, precision=None).cluster_grams(model.sample)
    sizes = model.sample.cluster_observations
    errors = [
        np.sqrt(leave_out.squared_errors(grams, estimates) * sizes)
        for grams, estimates in (
            (anchored, left_out),
            (equal.grams, leave_out.solutions(equal.grams, equal.total, equal.penalty)),
        )
    ]
    difference = (errors[0] - errors[1]) / (errors[0].mean() + 1e-5 * sizes.mean())
    return float(difference.mean()), float(difference.std(ddof=1) / math.sqrt(len(difference)))
