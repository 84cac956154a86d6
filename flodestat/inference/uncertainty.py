"""All that a fit's inference needs later, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flodestat.estimation.fit import Fit
from flodestat.inference.covariance import COV_TYPES, Smoother, bias_root, estimated_bias
from flodestat.inference.hypotheses import term_test
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Uncertainty:
    """The errors of [rates, coef], in the engine's units. Fixed rates have none.

    Attributes
    ----------
    sampling, smoothing : ndarray
        The two parts of the covariance.
    bias : ndarray
        The smoothing bias of these particular functions, estimated.
    df : float
        Of the t distribution.
    clusters : int
    edf, relief : ndarray
        For each column; see `Smoother`.
    tests : ndarray, (tested sets of columns, 2)
        The F statistic and numerator degrees of freedom for "zero everywhere".
    """

    sampling: Array
    smoothing: Array
    bias: Array
    df: float
    clusters: int
    edf: Array
    relief: Array
    tests: Array

    @property
    def covariance(self) -> Array:
        """The whole covariance."""
        return self.sampling + self.smoothing


def assess(
    fit: Fit, cov_type: str, tested: Sequence[Sequence[int]], uncentre: tuple[Array, Array]
) -> Uncertainty:
    """Find the covariance, and test each set of columns in `tested`.

    `uncentre` is the affine map from [rates, coef] to the coefficients of uncentred columns,
    since it is the user's intercept that is tested, not the engine's.
    """
    smoother = Smoother.of(fit)
    sampling, df = COV_TYPES[cov_type](fit, smoother)
    root = bias_root(fit, smoother)
    n_rates, held = fit.design.n_rates, fit.design.n_rates + fit.design.size - len(sampling)
    point = np.append(fit.estimate.rates, smoother.solution[n_rates - held :])
    tests = []
    for columns in tested:
        places = np.r_[tuple(fit.design.slices[column] for column in columns)]
        matrix = uncentre[0][places]
        estimate, matrix = matrix @ point + uncentre[1][places], matrix[:, held:]
        # A term that is zero has no smoothing bias of its own, only what the others pass on.
        others = matrix @ np.delete(root, places + n_rates - held, axis=1)
        covariance = matrix @ sampling @ matrix.T + others @ others.T
        tests.append(term_test(smoother, columns, estimate, covariance, df))
    bias = estimated_bias(fit, smoother)
    sampling, smoothing, bias = (np.pad(x, (held, 0)) for x in (sampling, root @ root.T, bias))
    return Uncertainty(
        sampling,
        smoothing,
        bias,
        df,
        len(fit.grams),
        smoother.edf,
        smoother.relief,
        np.array(tests),
    )
