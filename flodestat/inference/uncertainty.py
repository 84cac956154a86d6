"""All that a fit's inference needs later, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flodestat.inference.covariance import COV_TYPES, Smoother
from flodestat.inference.hypotheses import term_test
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Uncertainty:
    """The errors of [theta, coef], in the engine's units. A fixed theta has none.

    Attributes
    ----------
    sampling, smoothing : ndarray
        The two parts of the covariance.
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
    linear, root = smoother.linear, smoother.bias_root
    sampling, df = COV_TYPES[cov_type](smoother)
    held = linear.theta.size - linear.n_theta
    point = np.append(linear.theta, smoother.solution[linear.n_theta :])
    tests = []
    for columns in tested:
        places = np.r_[tuple(linear.design.slices[column] for column in columns)]
        matrix = uncentre[0][places]
        estimate, matrix = matrix @ point + uncentre[1][places], matrix[:, held:]
        # A term that is zero has no smoothing bias of its own, only what the others pass on.
        others = matrix @ np.delete(root, places + linear.n_theta, axis=1)
        covariance = matrix @ sampling @ matrix.T + others @ others.T
        tests.append(term_test(smoother, columns, estimate, covariance, df))
    sampling, smoothing, bias = (
        np.pad(part, (held, 0)) for part in (sampling, root @ root.T, smoother.bias)
    )
    return Uncertainty(
        sampling, smoothing, bias, df, smoother.edf, smoother.relief, np.array(tests)
    )
