"""Refit on resampled units. A replicate reweights the data and starts from the estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flodestat.fitting import identifiability
from flodestat.fitting.estimate import Estimate
from flodestat.fitting.initial_prior import Tilt
from flodestat.fitting.least_squares import LeastSquares
from flodestat.fitting.likelihood import Likelihood
from flodestat.fitting.normal_equations import NormalEquations
from flodestat.fitting.projection import Weighting
from flodestat.fitting.sample import Sample
from flodestat.numerics.optimiser import Refittable, minimise, polish
from flodestat.numerics.threads import single_threaded
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design

_MAXITER = 200

# From each unit's count to [theta, coef], or to None if the fit does not converge.
Refit = Callable[[Array], Array | None]


@dataclass(frozen=True)
class Failure:
    """Why a replicate gave nothing: it lacks a column, lacks a level, or did not converge."""

    column: int | None = None
    level: int | None = None


class WarmRefit:
    """Refits the engine's models under the weighting that the whole sample chose.

    With `refit_theta`, the terms' penalties are held: a trial drawn twice would pass for signal
    when they are chosen, and the smoothing bias is accounted for separately. Without, theta
    is held and, under model weighting, every variance is refitted, as in the paper.
    """

    def __init__(
        self, design: Design, sample: Sample, estimate: Estimate, relief: Array, refit_theta: bool
    ) -> None:
        self._design, self._sample, self._estimate = design, sample, estimate
        self._refit_theta, self._fixed = refit_theta, not (refit_theta and estimate.theta_estimated)
        self._weights = estimate.history.term_weights[-1] * design.for_penalties(relief)
        self._start = design.parameters.transformed(estimate.theta)
        self._tilt: Tilt | None = None
        if estimate.weighting == "model":
            weights = np.append(estimate.history.effect_weights[-1], self._weights)
            self._start = np.append(self._start, np.log(weights))
            if design.dynamics.hidden_state and not self._fixed:
                self._tilt = Tilt.at(
                    design, sample, estimate.theta, Weighting("model", estimate.precision(design))
                )
        criterion = self._criterion(sample)
        self._hessian = criterion.slope(criterion.at(self._start), careful=True).hessian
        # Lightened penalties move the optimum a little; the draws are to scatter about the fit.
        self._shift = np.zeros(design.parameters.size + design.size)
        if refit_theta and (relief < 1).any():
            point = minimise(criterion, self._start, _MAXITER, tol=1e-6).point
            self._start, moved = point.x, np.append(point.solution.theta, point.solution.coef)
            self._shift = np.append(estimate.theta, estimate.coef) - moved

    def __call__(self, counts: Array) -> Array | None:
        """Refit with each unit counted as often as it was drawn."""
        criterion = self._criterion(self._sample.reweighted(counts))
        if not (criterion.lower < criterion.upper).any():
            point = criterion.at(self._start)
        elif self._refit_theta:
            point = polish(criterion, self._start, self._hessian, _MAXITER)
        else:
            descent = minimise(criterion, self._start, _MAXITER, tol=1e-3)
            point = descent.point if descent.converged else None
        if point is None:
            return None
        return np.append(point.solution.theta, point.solution.coef) + self._shift

    def _criterion(self, sample: Sample) -> Refittable[Any]:
        equations, theta = NormalEquations(self._design, sample), self._estimate.theta
        if self._estimate.weighting == "equal":
            penalty = self._weights @ self._design.penalties
            return LeastSquares(equations, theta if self._fixed else None, penalty)
        likelihood = Likelihood(equations, theta, self._fixed, self._tilt)
        if self._refit_theta:
            likelihood.hold(self._start, "terms")
        return likelihood


class Replicator:
    """Runs replicates, after checking that each holds every level and informs every column."""

    def __init__(self, sample: Sample, levels: int, refit: Refit) -> None:
        self._refit, self._grams = refit, identifiability.unit_grams(sample)
        self._levels = np.zeros((sample.units, levels))
        for batch in sample.batches:
            self._levels[batch.unit, batch.level] = 1.0

    def __call__(self, seeds: Array) -> list[Array | Failure]:
        """Run one replicate for each seed."""
        with single_threaded():
            return [self.replicate(self._counts(np.random.default_rng(seed))) for seed in seeds]

    def _counts(self, rng: np.random.Generator) -> Array:
        units = len(self._grams)
        return np.bincount(rng.integers(units, size=units), minlength=units)

    def replicate(self, counts: Array) -> Array | Failure:
        """Refit with each unit counted this often."""
        present = counts @ self._levels > 0
        if not present.all():
            return Failure(level=int(present.argmin()))
        gram = np.tensordot(counts, self._grams, 1)
        dependence = identifiability.first_dependence(gram, np.arange(len(gram)))
        if dependence is not None:
            return Failure(column=dependence.column)
        try:
            draw = self._refit(counts)
        except np.linalg.LinAlgError:
            draw = None
        return Failure() if draw is None else draw
