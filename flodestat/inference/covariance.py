"""The covariance of theta and the coefficients together.

With H the weighted cross-product of the linearised design and ``A = (H + Q)^-1``, an estimate
errs by sampling, and by the smoothing bias ``-A Q b``, whose covariance over the prior is
``sigma^2 A Q A``. Each `cov_type` is one way to find the first part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flodestat.fitting import leave_out
from flodestat.fitting.estimate import Estimate
from flodestat.fitting.freedom import degrees_of_freedom, lightened
from flodestat.fitting.linearised import Linearised, jackknife_covariance
from flodestat.inference.resampling import Failure, Replicator, WarmRefit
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
        With that penalty, and the estimate that it gives.
    estimate : Estimate
    solution : ndarray
        All the unknowns under that penalty.
    edf : ndarray
        Each term's effective degrees of freedom under the penalty that was fitted.
    relief : ndarray
        The factor, 1 or less, by which each term's penalty was lightened.
    """

    linear: Linearised
    estimate: Estimate
    solution: Array
    edf: Array
    relief: Array

    @classmethod
    def of(cls, linear: Linearised, estimate: Estimate) -> Smoother:
        """Lighten the penalties that need it."""
        total, slices, fitted = linear.total, linear.slices, linear.padded(linear.coef_penalty)
        edf = degrees_of_freedom(total, leave_out.inverse(total, fitted), slices)
        penalty, relief = lightened(total, fitted, slices, edf)
        solution = linear.padded(linear.coef)
        if (relief < 1).any():
            linear = replace(linear, coef_penalty=penalty[linear.n_theta :])
            # Only the change of penalty may move the estimate, not the linearisation.
            solution += linear.inverse @ ((fitted - penalty) * solution)
            linear = replace(linear, coef=solution[linear.n_theta :])
        return cls(linear, estimate, solution, edf, relief)

    def holding(self, held: Array) -> Smoother:
        """Return the same with some entries of theta taken as known."""
        return replace(self, linear=replace(self.linear, held=held | self.linear.held))

    @property
    def penalty(self) -> Array:
        """The diagonal of Q, over all unknowns."""
        return self.linear.padded(self.linear.coef_penalty)

    @property
    def bias_root(self) -> Array:
        """R with ``R R'`` the covariance of the smoothing bias; a column an unknown comes first.

        Under equal weighting Q is no ratio of variances, so sigma^2 is replaced, term by term, by
        the scale at which the prior ``Q^-1`` would produce the coefficients that were found.
        """
        linear, penalty, noise = self.linear, self.penalty, self.estimate.scale
        scale = np.full(len(penalty), noise)
        if self.estimate.weighting == "equal":
            influence = 1 - penalty * linear.inverse.diagonal()
            for part in linear.slices:
                found = penalty[part] @ self.solution[part] ** 2
                scale[part] = found / max(influence[part].sum(), 1.0)
        root = linear.inverse * np.sqrt(scale * penalty)
        if linear.borrowed is None:
            return root
        return np.hstack([root, linear.inverse[:, : linear.n_theta] @ linear.borrowed * noise**0.5])

    @property
    def bias(self) -> Array:
        """``-A Q b``, with b from a much lighter penalty.

        The fit itself would not do for b: it has already lost the bends that cause the bias.
        """
        linear, penalty = self.linear, self.penalty
        light = replace(linear, coef_penalty=linear.coef_penalty / _UNDERSMOOTHING)
        freed = light.inverse @ (penalty * (1 - 1 / _UNDERSMOOTHING) * self.solution)
        return -linear.inverse @ (penalty * (self.solution + freed))


def jackknife(smoother: Smoother) -> tuple[Array, float]:
    """Leave out each cluster in turn; valid whatever the correlation within a cluster."""
    refitted = _refitted(smoother)
    estimates = smoother.linear.left_out if refitted is None else refitted
    return jackknife_covariance(estimates), len(estimates) - 1.0


def _refitted(smoother: Smoother) -> Array | None:
    """Really leave out each group, where linearising the mean would not do.

    The likelihood also learns the rates from the covariance within trials. What groups do to that
    does not average out over their trials, so with many trials a group it is most of the error.
    """
    linear, estimate, sample = smoother.linear, smoother.estimate, smoother.linear.about.sample
    moves = linear.n_theta and estimate.marginal and not linear.held.any()
    if not (moves and sample.grouped and sample.clusters <= _REFITTED_GROUPS):
        return None
    refit = WarmRefit(linear.design, sample, estimate, smoother.relief, refit_theta=True)
    replicator = Replicator(linear.design, sample, refit)
    cluster = np.arange(sample.units) % sample.clusters
    draws = [replicator.replicate((cluster != out) * 1) for out in range(sample.clusters)]
    return None if any(isinstance(draw, Failure) for draw in draws) else np.array(draws)


def model_based(smoother: Smoother) -> tuple[Array, float]:
    """Trust the fitted covariance V of a trial: ``sigma^2 A Z'W V W Z A'``.

    Z holds the columns against which the equations weigh the residuals. If W was made from V
    itself, ``W V W`` is W.
    """
    linear, estimate, count = smoother.linear, smoother.estimate, smoother.linear.n_theta
    meat = linear.about.total
    if (linear.about.weighting.precision != estimate.precision(linear.design)).any():
        root, meat = np.sqrt(estimate.precision(linear.design)), np.zeros_like(meat)
        for batch, propagation, stack in linear.about.stacks():
            weighted = stack[..., : batch.response.shape[1]]
            effects = propagation.basis[:, linear.design.dynamics.order :]
            through = per_trial(effects.swapaxes(1, 2) / root, weighted)
            meat += cross_product(weighted) + cross_product(through)
    used = np.r_[linear.tangents, 2 * count : len(meat) - 1]
    meat = meat[np.ix_(used, used)]
    if linear.borrowed is not None:  # equations of model weighting, taken as independent of b's
        meat[:count] = meat[:, :count] = 0.0
        meat[:count, :count] = (
            linear.rows[..., :count].sum(axis=0) - linear.borrowed @ linear.borrowed.T
        )
    sampling = estimate.scale * linear.inverse @ meat @ linear.inverse.T
    return sampling, max(estimate.dof - smoother.edf.sum(), 1.0)


COV_TYPES: dict[str, Callable[[Smoother], tuple[Array, float]]] = {
    "cluster": jackknife,
    "model": model_based,
}
