"""Whether the splines are enough to follow the coefficient functions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flodestat.fitting import leave_out
from flodestat.fitting.nesting import own_coef
from flodestat.fitting.normal_equations import Solution
from flodestat.fitting.projection import Propagations
from flodestat.fitting.sample import Batch, Sample
from flodestat.fitting.sources import sources_for
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.terms import Curve

_CROWDED = 0.6  # of a function's splines in use; with fewer, the penalty is what smooths it
_LEVEL = 0.002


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
    flows = Propagations(design, solution.theta)
    deviations = solution.deviations
    last = len(design.terms)
    timings = [replace(timing, column=last) for timing in design.timings if timing.column == column]
    wider = replace(
        design,
        terms=(*design.terms, Curve.splines(finer)),
        random=design.of_trials,
        timings=(*design.timings, *timings),
    )

    def widened(batch: Batch) -> Batch:
        """Add the column again, and take the groups' own curves to be known."""
        if deviations:
            theirs = own_coef(0 * solution.coef, deviations, batch.path)
            batch = replace(batch, response=flows(batch).residual(batch, theirs))
        return replace(batch, columns=(*batch.columns, batch.columns[column]), path=())

    parts, wider_flows = list(map(widened, sample.some)), Propagations(wider, solution.theta)
    shares = (
        source.weigh(solution.theta, solution.weighting) for *_, source in sources_for(wider, parts)
    )
    test = Addition.of(linalg.total(share.grams[0] for share in shares), finer, solution.penalty)
    scores = []
    for batch in parts:
        flow = wider_flows(batch)
        residual = flow.residual(batch, np.append(test.coef, np.zeros(finer)))
        weighted = flow.projection(solution.weighting).whiten(residual[None])[0]
        scores.append(flow.scores(batch, weighted[:, : residual.shape[1]]))
    own, information = test.efficient(np.vstack(scores)), test.information
    new = information.diagonal() > 0
    if not new.any() or len(own) < 3:
        return False
    # The fit has used up as many trials' worth of residuals as there are terms.
    df = max(len(own) - len(design.terms), 1)
    errors = np.sqrt(own[:, new].var(axis=0) * len(own) ** 2 / df) + 1e-150
    ratio = np.abs(own[:, new].sum(axis=0) / errors).max()
    return bool(2 * new.sum() * len(design.curves) * special.stdtr(df, -ratio) < _LEVEL)


@dataclass(frozen=True)
class Addition:
    """The regression of y on X from which the score test for some more columns starts.

    It has almost no penalty, so that only what X cannot hold is left.

    Attributes
    ----------
    coef : ndarray
    through : ndarray
        The regression of the added columns on X.
    information : ndarray
        What is left of their cross-product; zero for a column that X already holds.
    """

    coef: Array
    through: Array
    information: Array

    @classmethod
    def of(cls, gram: Array, count: int, penalty: Array) -> Addition:
        """Regress, from the weighted cross-product of [X, so many added columns, y]."""
        old, added = np.r_[: len(penalty), -1], slice(-1 - count, -1)
        inverse = leave_out.inverse(gram[np.ix_(old, old)], 1e-6 * penalty)
        cross, whole = gram[added, old[:-1]], gram.diagonal()[added]
        information = gram[added, added] - cross @ inverse @ cross.T
        new = information.diagonal() > 1e-4 * whole + 1e-12 * whole.max()
        return cls(
            inverse @ gram[-1, old[:-1]], inverse @ cross.T, information * np.outer(new, new)
        )

    def efficient(self, scores: Array) -> Array:
        """Return the added columns' scores with X's part taken out, from each trial's for both."""
        old, added = np.split(scores, [len(self.coef)], axis=1)
        return (added - old @ self.through) * (self.information.diagonal() > 0)
