"""All that a fit's inference needs later, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flodestat.inference.covariance import COV_TYPES, Smoother
from flodestat.inference.hypotheses import f_pvalue, term_test
from flodestat.numerics.trials import Array

_VAGUE = 0.2  # the relative error that a rate may give the coefficients


@dataclass(frozen=True)
class Uncertainty:
    """The errors of [theta, coef], in the engine's units. A fixed theta has none.

    Attributes
    ----------
    sampling, smoothing : ndarray
        The two parts of the covariance. The second holds whatever resampling cannot see.
    bias : ndarray
        The smoothing bias of these particular functions, estimated.
    df : float
        Of the t distribution.
    edf, relief : ndarray
        For each column; see `Smoother`.
    tests : ndarray, (tested sets of columns, 2)
        The F statistic and numerator degrees of freedom for "zero everywhere".
    """

    sampling: Array
    smoothing: Array
    bias: Array
    df: float
    edf: Array
    relief: Array
    tests: Array

    @property
    def covariance(self) -> Array:
        """The whole covariance."""
        return self.sampling + self.smoothing

    def evident(self, columns: Sequence[int], level: float) -> bool:
        """Say whether the test of any of these columns rejects at a significance level."""
        statistics, freedom = self.tests[list(columns)].T
        return bool((f_pvalue(statistics, freedom, self.df) < level).any())


def assess(
    smoother: Smoother,
    cov_type: str,
    tested: Sequence[Sequence[int]],
    uncentre: tuple[Array, Array],
) -> Uncertainty:
    """Find the covariance, and test each set of columns in `tested`.

    `uncentre` is the affine map from [theta, coef] to the coefficients of uncentred columns,
    since it is the user's intercept that is tested, not the engine's.
    """
    linear, design = smoother.linear, smoother.linear.design
    theta, count = linear.about.theta, linear.n_theta
    free, df = COV_TYPES[cov_type](smoother)
    sampling, root = free, smoother.bias_root
    own = free.diagonal()[:count] + (root[:count] ** 2).sum(axis=1)
    # Coefficients grow in proportion to a fast rate. One that stands for "faster than can be
    # seen" has no useful error, and it would drown theirs.
    unseen = design.too_fast(theta)[:count]
    if unseen.any():
        smoother = smoother.holding(unseen)
        sampling, root = COV_TYPES[cov_type](smoother)[0], smoother.bias_root
    sampling_of_all = sampling + np.diag(np.pad(own * unseen, (0, design.size)))
    errors = sampling_of_all, root @ root.T, smoother.bias
    # Whether a term is zero does not depend on that proportion at all, so the tests also hold a
    # rate that leaves the coefficients' size in doubt.
    vague = unseen | (np.sqrt(own) * design.sensitivity(theta)[:count] > _VAGUE)
    if (vague != unseen).any():
        smoother = smoother.holding(vague)
        sampling, root = COV_TYPES[cov_type](smoother)[0], smoother.bias_root
    held, tests = theta.size - count, []
    point = np.append(theta, smoother.solution[count:])
    for columns in tested:
        places = np.r_[tuple(design.slices[column] for column in columns)]
        matrix = uncentre[0][places]
        estimate, matrix = matrix @ point + uncentre[1][places], matrix[:, held:]
        # A term that is zero has no smoothing bias of its own, only what the others pass on.
        others = matrix @ np.delete(root, places + count, axis=1)
        covariance = matrix @ sampling @ matrix.T + others @ others.T
        tests.append(term_test(smoother, columns, estimate, covariance, df))
    sampling, smoothing, bias = (np.pad(part, (held, 0)) for part in errors)
    if (contest := smoother.estimate.contest) and contest.doubt is not None:
        smoothing += np.outer(contest.doubt, contest.doubt)
    return Uncertainty(
        sampling, smoothing, bias, df, smoother.edf, smoother.relief, np.array(tests)
    )
