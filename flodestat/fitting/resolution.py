"""Whether the splines are enough to follow the coefficient functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from flodestat.fitting import leave_out
from flodestat.fitting.nesting import own_coef
from flodestat.fitting.normal_equations import Solution
from flodestat.fitting.projection import Propagations
from flodestat.fitting.sample import Batch, Sample
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.terms import Curve

_CROWDED = 0.6  # of a function's splines in use; with fewer, the penalty is what smooths it
_LEVEL = 0.002
_KEPT_CELLS = 1 << 24


def too_coarse(design: Design, sample: Sample, solution: Solution, finer: int) -> int | None:
    """Return a column whose function has detail that `finer` splines would show, if any has.

    This is a score test for adding each of those splines, with its variance taken from how the
    trials differ, so that it does not rest on the fitted covariance.
    """
    used = {p: solution.influence[design.slices[p]].mean() for p in design.curves}
    least = 0.0 if solution.groups else _CROWDED  # groups' curves take over degrees of freedom
    suspects = [p for p in used if design.terms[p].n_basis < finer and used[p] > least]
    suspects.sort(key=used.__getitem__, reverse=True)
    return next((p for p in suspects if _has_detail(design, sample, solution, p, finer)), None)


def _has_detail(
    design: Design, sample: Sample, solution: Solution, column: int, finer: int
) -> bool:
    splines = Curve.splines(finer)
    flows, deviations = Propagations(design, solution.theta), solution.deviations

    def whitened(batch: Batch) -> Array:
        flow = flows(batch)
        stack = flow.data(batch, finer)
        if deviations:
            stack[-1] -= np.tensordot(
                own_coef(0 * solution.coef, deviations, batch.path), stack[finer:-1], 1
            )
        stack[:finer] = flow.responses(batch, column, splines) * batch.observed
        return flow.projection(solution.weighting).whiten(stack)

    cells = sum(batch.response.size for batch in sample.some) * (finer + design.size)
    kept = list(map(whitened, sample.some)) if cells < _KEPT_CELLS else None
    own, information = added_scores(
        lambda: kept or map(whitened, sample.some), finer, solution.penalty
    )
    new = information.diagonal() > 0
    if not new.any() or len(own) < 3:
        return False
    # The fit has used up as many trials' worth of residuals as there are terms.
    df = max(len(own) - len(design.terms), 1)
    errors = np.sqrt(own[:, new].var(axis=0) * len(own) ** 2 / df) + 1e-150
    ratio = np.abs(own[:, new].sum(axis=0) / errors).max()
    return bool(2 * new.sum() * len(design.curves) * special.stdtr(df, -ratio) < _LEVEL)


def added_scores(
    stacks: Callable[[], Iterable[Array]], count: int, penalty: Array
) -> tuple[Array, Array]:
    """Return each trial's score for adding the first columns of whitened [added, X, y].

    The second result is their information. Both are zero for a column that X already holds.
    """
    gram = linalg.total(map(linalg.cross_product, stacks()))
    # With almost no penalty, so that only what the present columns cannot hold is left.
    inverse = leave_out.inverse(gram[count:, count:], 1e-6 * penalty)
    through, coef = gram[:count, count:-1] @ inverse, inverse @ gram[-1, count:-1]
    scores = []
    for stack in stacks():
        residual = stack[-1] - np.tensordot(coef, stack[count:-1], 1)
        both = np.einsum("knj,nj->nk", stack[:-1], residual)
        scores.append(both[:, :count] - both[:, count:] @ through.T)
    information, whole = gram[:count, :count] - through @ gram[count:-1, :count], gram.diagonal()
    new = information.diagonal() > 1e-4 * whole[:count] + 1e-12 * whole[:count].max()
    return np.vstack(scores) * new, information * np.outer(new, new)
