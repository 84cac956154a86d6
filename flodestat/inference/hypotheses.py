"""Tests that a term is zero everywhere, and of linear restrictions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from flodestat.inference.covariance import Smoother
from flodestat.numerics.trials import Array


def term_test(
    smoother: Smoother, columns: Sequence[int], estimate: Array, covariance: Array, df: float
) -> tuple[float, float]:
    """Return an F statistic and its numerator degrees of freedom.

    In the right coordinates the penalty shrinks each direction of a term by a factor f of its
    own, which cancels from the direction's t ratio. The statistic is the mean of the squared
    ratios, weighted by f. The degrees of freedom are Satterthwaite's for that mean. No
    covariance is inverted, so there may be more directions than clusters.

    `estimate` and `covariance` are those of the columns' coefficients; `df` is the latter's.
    """
    places = np.r_[tuple(smoother.linear.slices[column] for column in columns)]
    inverse = smoother.linear.inverse[np.ix_(places, places)]
    root = np.sqrt(smoother.penalty[places])
    inverse = (inverse + inverse.T) / 2
    if root.all():
        lost, directions = np.linalg.eigh(inverse * root * root[:, None])
        weights, directions = np.clip(1 - lost, 0.0, 1.0), directions * root[:, None]
    else:
        weights, directions = np.ones(len(places)), np.linalg.eigh(inverse)[1]
    kept = weights > 1e-3 * weights.max()
    weights, directions = weights[kept] / weights[kept].sum(), directions[:, kept]
    covariance = directions.T @ covariance @ directions
    along = directions.T @ estimate
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-30 * along**2 + 1e-300))  # an exact fit
    squared = np.minimum((covariance / errors / errors[:, None]) ** 2, 1.0)
    squared -= (1 - squared) / max(df - 1, 1.0)  # what chance adds to a squared correlation
    statistic = weights @ (along / errors) ** 2
    return float(statistic), float(1 / max(weights @ squared @ weights, weights @ weights))


def restriction_test(difference: Array, covariance: Array, df: float) -> tuple[float, int, float]:
    """Return Hotelling's form of the Wald test: F and its two degrees of freedom."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    kept = values > 1e-11 * max(values[-1], 1.0)
    rank = int(kept.sum())
    if not 0 < rank <= df:
        raise ValueError(
            f"Cannot test {rank} independent restrictions with {df:.0f} degrees of freedom. "
            "Restrict fewer estimated parameters, or test a whole term with wald_test_terms()."
        )
    wald = ((vectors[:, kept].T @ (difference / errors)) ** 2 / values[kept]).sum()
    return float(wald * (df - rank + 1) / (df * rank)), rank, df - rank + 1


def f_pvalue(statistic: Array | float, numerator: Array | float, denominator: float) -> Array:
    """Return the upper tail of the F distribution."""
    return np.asarray(special.fdtrc(numerator, denominator, statistic))
