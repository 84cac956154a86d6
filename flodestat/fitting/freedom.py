"""Each term's effective degrees of freedom, and a floor under them.

A term that the penalty has shrunk to nothing would get a band of no width, although the data
allow small effects. Equal weighting, whose choice of penalties is noisy, keeps to the floor in
the fit itself. Model weighting keeps the likelihood's optimum, and only its inference does.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from flodestat.fitting import leave_out
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array

MIN_EDF = 2.0


def degrees_of_freedom(total: Array, inverse: Array, slices: list[slice]) -> Array:
    """Return each term's share of the trace of the hat matrix."""
    influence = np.einsum("ij,ij->i", inverse, total[:-1, :-1])
    return np.array([max(influence[part].sum(), 0.0) for part in slices])


def lightened(total: Array, penalty: Array, slices: list[slice], edf: Array) -> tuple[Array, Array]:
    """Return the penalty that lifts each term to `MIN_EDF`, and the factor on each term's."""
    penalty, relief = penalty.copy(), np.ones(len(slices))
    for index, part in enumerate(slices):
        if edf[index] < 0.9 * MIN_EDF and penalty[part].all():
            relief[index] = _relief(total, penalty, part)
            penalty[part] *= relief[index]
    return penalty, relief


def _relief(total: Array, penalty: Array, part: slice) -> float:
    """Find the factor on a term's penalty that gives it `MIN_EDF` degrees of freedom."""
    own = np.zeros(len(penalty), dtype=bool)
    own[part] = True
    kept = np.append(~own, True)
    factor = leave_out.factorise(total[kept][:, kept], leave_out.steadied(total, penalty)[~own])
    explained = linalg.invert_factor(factor) @ total[:-1][~own][:, part]
    root = np.sqrt(penalty[part])
    values = np.linalg.eigvalsh(
        (total[part, part] - explained.T @ explained) / root / root[:, None]
    )
    values = values[values > 1e-9 * values[-1]]

    def excess(log_factor: float) -> float:
        target = min(MIN_EDF, 0.9 * len(values))
        return float((values / (values + np.exp(log_factor))).sum() - target)

    return float(np.exp(optimize.brentq(excess, -300, 0))) if excess(0.0) < 0 else 1.0
