"""The covariance of the rates and coefficients together.

With H the weighted cross-product of the linearised design and ``A = (H + Q)^-1``, an estimate
errs by sampling, and by the smoothing bias ``-A Q b``, whose covariance over the prior is
``sigma^2 A Q A``. Each `cov_type` is one way to find the first part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flodestat.estimation import leave_out
from flodestat.estimation.fit import Fit
from flodestat.estimation.freedom import degrees_of_freedom, lightened
from flodestat.estimation.projection import cross_product, per_trial
from flodestat.inference.resampling import Failure, Replicator, WarmRefit
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array

_UNDERSMOOTHING = 10.0
_REFITTED_GROUPS = 100


@dataclass(frozen=True)
class Smoother:
    """The linearised fit, under a penalty that leaves each term `freedom.MIN_EDF` or more.

    Attributes
    ----------
    slices : list of slice
        Each term's place among the unknowns.
    penalty, inverse, solution : ndarray
        The diagonal of Q, A, and the estimate that they give.
    edf : ndarray
        Each term's effective degrees of freedom under the penalty that was fitted.
    relief : ndarray
        The factor, 1 or less, by which each term's penalty was lightened.
    """

    slices: list[slice]
    penalty: Array
    inverse: Array
    solution: Array
    edf: Array
    relief: Array

    @classmethod
    def of(cls, fit: Fit) -> Smoother:
        """Linearise a fit."""
        linear, total = fit.estimate.linearisation(fit.design), fit.total
        slices, fitted = linear.slices, fit.penalty
        inverse = leave_out.inverse(total, fitted)
        edf = degrees_of_freedom(total, inverse, slices)
        penalty, relief = lightened(total, fitted, slices, edf)
        inverse = leave_out.inverse(total, penalty) if (relief < 1).any() else inverse
        solution = np.append(np.zeros(linear.n_rates), fit.estimate.coef)
        # Only the change of penalty may move the estimate, not the linearisation.
        lifted = fitted - penalty
        return cls(slices, penalty, inverse, solution + inverse @ (lifted * solution), edf, relief)


def jackknife(fit: Fit, smoother: Smoother) -> tuple[Array, float]:
    """Leave out each cluster in turn; valid whatever the correlation within a cluster."""
    estimates = _refitted(fit, smoother)
    if estimates is None and (smoother.relief < 1).any():
        estimates = leave_out.solutions(fit.grams, fit.total, smoother.penalty)
    elif estimates is None:
        estimates = fit.left_out
    estimates = estimates - estimates.mean(axis=0)
    count = len(estimates)
    return estimates.T @ estimates * (count - 1) / count, count - 1.0


def _refitted(fit: Fit, smoother: Smoother) -> Array | None:
    """Really leave out each group, where linearising the mean would not do.

    The likelihood also learns the rates from the covariance within trials. What groups do to that
    does not average out over their trials, so with many trials a group it is most of the error.
    """
    design, sample, estimate = fit.design, fit.sample, fit.estimate
    by_likelihood = estimate.weighting == "model" and estimate.per_trial is None
    moves = design.n_rates and estimate.rates_estimated and by_likelihood
    if not (moves and sample.grouped and sample.clusters <= _REFITTED_GROUPS):
        return None
    refit = WarmRefit(design, sample, estimate, smoother.relief, refit_rates=True)
    replicator = Replicator(sample, design.levels, refit)
    cluster = np.arange(sample.units) % sample.clusters
    draws = [replicator.replicate((cluster != out) * 1) for out in range(sample.clusters)]
    return None if any(isinstance(draw, Failure) for draw in draws) else np.array(draws)


def model_based(fit: Fit, smoother: Smoother) -> tuple[Array, float]:
    """Trust the fitted covariance V of a trial: ``sigma^2 A H A`` under model weighting.

    Equal weighting does not weigh by V, so there H gives way to ``Z' T' (T V T') T Z``, where
    T takes the initial state out of a curve.
    """
    estimate, meat = fit.estimate, fit.total[:-1, :-1]
    if estimate.weighting == "equal":
        root, meat = np.sqrt(estimate.precision(fit.design)), np.zeros_like(meat)
        for _, propagation, projection, stack in estimate.linearisation(fit.design).stacks(
            fit.sample
        ):
            along = per_trial(projection.basis.swapaxes(1, 2), stack[:-1])
            weights = stack[:-1] - per_trial(projection.solver, along)
            through = per_trial(propagation.effect_curves.swapaxes(1, 2) / root, weights)
            meat += cross_product(weights) + cross_product(through)
    sampling = estimate.scale * smoother.inverse @ meat @ smoother.inverse
    return sampling, max(estimate.dof - smoother.edf.sum(), 1.0)


COV_TYPES: dict[str, Callable[[Fit, Smoother], tuple[Array, float]]] = {
    "cluster": jackknife,
    "model": model_based,
}


def bias_root(fit: Fit, smoother: Smoother) -> Array:
    """Return R with ``R R'`` the covariance of the smoothing bias; a column for each unknown.

    Under equal weighting Q is no ratio of variances, so sigma^2 is replaced, term by term, by
    the scale at which the prior ``Q^-1`` would produce the coefficients that were found.
    """
    penalty, scale = smoother.penalty, np.full(len(smoother.penalty), fit.estimate.scale)
    if fit.estimate.weighting == "equal":
        influence = 1 - penalty * smoother.inverse.diagonal()
        for part in smoother.slices:
            found = penalty[part] @ smoother.solution[part] ** 2
            scale[part] = found / max(influence[part].sum(), 1.0)
    return smoother.inverse * np.sqrt(scale * penalty)


def estimated_bias(fit: Fit, smoother: Smoother) -> Array:
    """Return ``-A Q b``, with b from a much lighter penalty.

    The fit itself would not do for b: it has already lost the bends that cause the bias.
    """
    total, light = fit.total, smoother.penalty / _UNDERSMOOTHING
    factor = leave_out.factorise(total, leave_out.steadied(total, light))
    freed = linalg.solve_factored(factor, (smoother.penalty - light) * smoother.solution)
    return -smoother.inverse @ (smoother.penalty * (smoother.solution + freed))
