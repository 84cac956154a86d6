"""Many complete trials on a short, shared grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from flodestat.fitting.projection import Projection, Propagator, Weighting
from flodestat.fitting.sample import Batch, moment_matrix
from flodestat.fitting.sources.source import MOMENT_CELLS, Weighed, summed_moments
from flodestat.numerics.linalg import total
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.terms import Curve


class Moments:
    """Complete trials on a shared grid, through the J x J moments of their curves.

    With ``S_pq = X_p' X_q``, the block of terms p and q is ``Theta' [(L'WL) * S_pq] Theta``,
    so the cost does not depend on the number of trials.
    """

    @staticmethod
    def cost(design: Design, rows: int, nodes: int) -> float:
        """Return the rough arithmetic of one evaluation; infinite if this way will not do."""
        cells = ((len(design.terms) + 1) * nodes) ** 2
        width = max((term.size for term in design.terms), default=0)
        return 8 * nodes**3 + 2 * width * cells if cells <= MOMENT_CELLS else np.inf

    def __init__(self, design: Design, parts: Sequence[Batch], shared: Propagator) -> None:
        self._propagate = shared
        self._count = total(batch.pattern_count for batch in parts)
        nodes, terms = parts[0].response.shape[1], len(design.terms)
        widths = [values.shape[1] for values in parts[0].columns]
        moments = moment_matrix(parts)
        # A trial-level column stands for the same value at every node.
        spread = np.repeat(
            np.arange(sum(widths)), np.repeat(nodes // np.array(widths, int), widths)
        )
        inputs = moments[spread]
        self._xx = inputs[:, spread].reshape(terms, nodes, terms, nodes)
        self._xy = inputs[:, -nodes:].reshape(terms, nodes, nodes)
        self._yy = moments[-nodes:, -nodes:]
        # Terms are padded to one size so that they can be multiplied together.
        sizes = np.array([term.size for term in design.terms], dtype=int)
        self._shapes = np.zeros((terms, sizes.max(initial=0), nodes))
        for shapes, term in zip(self._shapes, design.terms, strict=True):
            assert isinstance(term, Curve)
            shapes[: term.size] = term.shapes(parts[0].grid)[:, 0]
        used = np.append(np.arange(self._shapes.shape[1]) < sizes[:, None], True)
        self._padded = len(used)
        self._used = (slice(None),) * 2 if used.all() else np.ix_(used, used)
        self._identity = np.eye(nodes)[:, None]

    def weigh(self, theta: Array, weighting: Weighting) -> Weighed:
        """Return the trials' weighted cross-products at theta."""
        propagation, projection = self._propagate(theta, weighting)
        operator = propagation.operator.matrix
        plain = projection.whiten(self._identity)[:, 0]  # plain @ plain.T is W
        forced = operator.T @ plain
        blocks = self._xx * (forced @ forced.T)[:, None]
        gram = np.empty((self._padded, self._padded))
        gram[:-1, :-1] = _sandwich(self._shapes, blocks)
        right = np.einsum("pst,st->ps", self._xy, forced @ plain.T)
        gram[-1, :-1] = gram[:-1, -1] = (self._shapes @ right[..., None]).ravel()
        gram[-1, -1] = np.vdot(self._yy @ plain, plain)
        return Weighed(
            gram[self._used],
            float(self._count @ projection.log_determinant),
            partial(self._effect_moments, projection, operator),
        )

    def _effect_moments(self, projection: Projection, operator: Array, second: Array) -> Array:
        padded = np.zeros((self._padded, self._padded))
        padded[self._used] = second
        terms, width, _ = self._shapes.shape
        shapes = self._shapes.swapaxes(1, 2)
        functions = _sandwich(shapes, padded[:-1, :-1].reshape(terms, width, terms, width))
        forcing = np.einsum("psqt,psqt->st", functions.reshape(self._xx.shape), self._xx)
        mixed = ((shapes @ padded[-1, :-1].reshape(terms, width, 1)) * self._xy).sum(axis=0)
        plain = projection.solver[0, projection.order :]
        forced = plain @ operator
        cross = forced @ mixed @ plain.T
        spread = forced @ forcing @ forced.T + cross + cross.T
        spread += second[-1, -1] * (plain @ self._yy @ plain.T)
        return summed_moments(projection, self._count, spread[None])


def _sandwich(bread: Array, blocks: Array) -> Array:
    """Return the symmetric matrix with blocks ``bread[p] @ blocks[p, :, q] @ bread[q].T``."""
    terms, outer, inner = bread.shape
    half = (bread @ blocks.reshape(terms, inner, terms * inner)).reshape(
        terms * outer, terms, inner
    )
    return (bread @ half.transpose(1, 2, 0)).reshape(terms * outer, terms * outer)
