"""The covariance of theta and the coefficients together.

With H the weighted cross-product of the linearised design and ``A = (H + Q)^-1``, an estimate
errs by sampling, and by the smoothing bias ``-A Q b``, whose covariance over the prior is
``sigma^2 A Q A``. Each `cov_type` is one way to find the first part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flodestat.fitting import leave_out
from flodestat.fitting.estimate import Estimate
from flodestat.fitting.freedom import degrees_of_freedom, lightened
from flodestat.fitting.leave_out import Linearised
from flodestat.inference.resampling import Failure, Replicator, WarmRefit
from flodestat.numerics import linalg
from flodestat.numerics.linalg import cross_product, per_trial
from flodestat.numerics.trials import Array

_UNDERSMOOTHING = 10.0
_REFITTED_GROUPS = 100


@dataclass(frozen=True)
class Smoother:
    """The linearised fit, under a penalty that leaves each term `freedom.MIN_EDF` or more.

    Attributes
    ----------
    linear : Linearised
    estimate : Estimate
    penalty, inverse, solution : ndarray
        The diagonal of Q, A, and the estimate that they give.
    edf : ndarray
        Each term's effective degrees of freedom under the penalty that was fitted.
    relief : ndarray
        The factor, 1 or less, by which each term's penalty was lightened.
    """

    linear: Linearised
    estimate: Estimate
    penalty: Array
    inverse: Array
    solution: Array
    edf: Array
    relief: Array

    @classmethod
    def of(cls, linear: Linearised, estimate: Estimate) -> Smoother:
        """Lighten the penalties that need it."""
        total, slices, fitted = linear.total, linear.slices, linear.penalty
        inverse = leave_out.inverse(total, fitted)
        edf = degrees_of_freedom(total, inverse, slices)
        penalty, relief = lightened(total, fitted, slices, edf)
        inverse = leave_out.inverse(total, penalty) if (relief < 1).any() else inverse
        solution = linear.padded(linear.coef)
        # Only the change of penalty may move the estimate, not the linearisation.
        solution += inverse @ ((fitted - penalty) * solution)
        return cls(linear, estimate, penalty, inverse, solution, edf, relief)

    @property
    def bias_root(self) -> Array:
        """R with ``R R'`` the covariance of the smoothing bias; a column for each unknown.

        Under equal weighting Q is no ratio of variances, so sigma^2 is replaced, term by term, by
        the scale at which the prior ``Q^-1`` would produce the coefficients that were found.
        """
        penalty, scale = self.penalty, np.full(len(self.penalty), self.estimate.scale)
        if self.estimate.weighting == "equal":
            influence = 1 - penalty * self.inverse.diagonal()
            for part in self.linear.slices:
                found = penalty[part] @ self.solution[part] ** 2
                scale[part] = found / max(influence[part].sum(), 1.0)
        return self.inverse * np.sqrt(scale * penalty)

    @property
    def bias(self) -> Array:
        """``-A Q b``, with b from a much lighter penalty.

        The fit itself would not do for b: it has already lost the bends that cause the bias.
        """
        total, light = self.linear.total, self.penalty / _UNDERSMOOTHING
        factor = leave_out.factorise(total, leave_out.steadied(total, light))
        freed = linalg.solve_factored(factor, (self.penalty - light) * self.solution)
        return -self.inverse @ (self.penalty * (self.solution + freed))


def jackknife(smoother: Smoother) -> tuple[Array, float]:
    """Leave out each cluster in turn; valid whatever the correlation within a cluster."""
    linear, estimates = smoother.linear, _refitted(smoother)
    if estimates is None and (smoother.relief < 1).any():
        estimates = leave_out.solutions(linear.grams, linear.total, smoother.penalty)
    elif estimates is None:
        estimates = linear.left_out
    estimates = estimates - estimates.mean(axis=0)
    count = len(estimates)
    return estimates.T @ estimates * (count - 1) / count, count - 1.0


def _refitted(smoother: Smoother) -> Array | None:
    """Really leave out each group, where linearising the mean would not do.

    The likelihood also learns the rates from the covariance within trials. What groups do to that
    does not average out over their trials, so with many trials a group it is most of the error.
    """
    linear, estimate, sample = smoother.linear, smoother.estimate, smoother.linear.sample
    moves = linear.n_theta and estimate.marginal
    if not (moves and sample.grouped and sample.clusters <= _REFITTED_GROUPS):
        return None
    refit = WarmRefit(linear.design, sample, estimate, smoother.relief, refit_theta=True)
    replicator = Replicator(sample, linear.design.levels, refit)
    cluster = np.arange(sample.units) % sample.clusters
    draws = [replicator.replicate((cluster != out) * 1) for out in range(sample.clusters)]
    return None if any(isinstance(draw, Failure) for draw in draws) else np.array(draws)


def model_based(smoother: Smoother) -> tuple[Array, float]:
    """Trust the fitted covariance V of a trial: ``sigma^2 A H A`` under model weighting.

    Equal weighting does not weigh by V, so there H gives way to ``Z' T' (T V T') T Z``, where
    T takes the initial state out of a curve.
    """
    linear, estimate, meat = smoother.linear, smoother.estimate, smoother.linear.total[:-1, :-1]
    if estimate.weighting == "equal":
        root, meat = np.sqrt(estimate.precision(linear.design)), np.zeros_like(meat)
        for _, propagation, projection, stack in linear.stacks():
            along = per_trial(projection.basis.swapaxes(1, 2), stack[:-1])
            weights = stack[:-1] - per_trial(projection.solver, along)
            effects = propagation.basis[:, projection.order :]
            through = per_trial(effects.swapaxes(1, 2) / root, weights)
            meat += cross_product(weights) + cross_product(through)
    sampling = estimate.scale * smoother.inverse @ meat @ smoother.inverse
    return sampling, max(estimate.dof - smoother.edf.sum(), 1.0)


COV_TYPES: dict[str, Callable[[Smoother], tuple[Array, float]]] = {
    "cluster": jackknife,
    "model": model_based,
}
