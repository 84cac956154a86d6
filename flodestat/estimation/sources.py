"""The two ways in which data reach the likelihood, and the choice between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.projection import Projection, Propagation, cross_product, per_trial
from flodestat.estimation.sample import Batch, Sample, condensed, moment_matrix
from flodestat.estimation.terms import Curve
from flodestat.numerics.trials import Array

_MOMENT_CELLS = 1 << 24
_KEPT_CELLS = 1 << 22  # designs up to this size stay in memory between steps


@dataclass(frozen=True)
class Weighed:
    """A source's share of the likelihood, at given rates and precision.

    Attributes
    ----------
    gram : ndarray
        ``[X y]' W [X y]``.
    log_determinant : float
        Of ``U'U + Omega``, summed over trials.
    effect_moments : callable
        The E-step. From the posterior second moment of [b, -1], it returns what
        `_effect_moments` does.
    """

    gram: Array
    log_determinant: float
    effect_moments: Callable[[Array], Array]


class Source(Protocol):
    """Trials of one level."""

    level: int

    def weigh(self, rates: Array, precision: Array | None) -> Weighed:
        """Apply model weighting with this precision, or equal weighting if it is None."""


def _effect_moments(projection: Projection, count: Array, spread: Array) -> Array:
    """Sum the trial effects' posterior moments, all over sigma^2.

    `spread` is the second moment of the effects' conditional means, for each row of the
    projection. Row 0 of the result is its diagonal, row 1 the diagonal of E[d d'], and the
    other K rows are half the covariance of the squared effects, which the Newton step needs.
    """
    within = projection.effect_covariance
    counted = within * count[:, None, None]
    between = np.einsum("nkk->k", spread)
    fourth = (within * (counted + 2 * spread)).sum(axis=0)
    return np.vstack([between, between + np.einsum("nkk->k", counted), fourth])


class Moments:
    """Complete trials on a shared grid, through the J x J moments of their curves.

    With ``S_pq = X_p' X_q``, the block of terms p and q is ``Theta' [(L'WL) * S_pq] Theta``,
    so the cost does not depend on the number of trials.
    """

    def __init__(self, design: Design, parts: Sequence[Batch]) -> None:
        self._design, self._pattern, self.level = design, parts[0], parts[0].level
        self._count = sum(batch.pattern_count for batch in parts)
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
        self._last: Propagation | None = None

    def weigh(self, rates: Array, precision: Array | None) -> Weighed:
        """Apply model weighting with this precision, or equal weighting if it is None."""
        if self._last is None or not np.array_equal(self._last.rates, rates):
            self._last = Propagation(self._design, self._pattern, rates)
        projection, operator = self._last.projection(precision), self._last.operator.matrix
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
        terms, width, nodes = self._shapes.shape
        shapes = self._shapes.swapaxes(1, 2)
        functions = _sandwich(shapes, padded[:-1, :-1].reshape(terms, width, terms, width))
        forcing = np.einsum("psqt,psqt->st", functions.reshape(self._xx.shape), self._xx)
        mixed = ((shapes @ padded[-1, :-1].reshape(terms, width, 1)) * self._xy).sum(axis=0)
        plain = projection.solver[0, projection.order :]
        forced = plain @ operator
        cross = forced @ mixed @ plain.T
        spread = forced @ forcing @ forced.T + cross + cross.T
        spread += second[-1, -1] * (plain @ self._yy @ plain.T)
        return _effect_moments(projection, self._count, spread[None])


def _sandwich(bread: Array, blocks: Array) -> Array:
    """Return the symmetric matrix with blocks ``bread[p] @ blocks[p, :, q] @ bread[q].T``."""
    terms, outer, inner = bread.shape
    half = (bread @ blocks.reshape(terms, inner, terms * inner)).reshape(
        terms * outer, terms, inner
    )
    return (bread @ half.transpose(1, 2, 0)).reshape(terms * outer, terms * outer)


class Trialwise:
    """Any trials, through their design, a batch at a time. Nothing is J x J on long grids.

    With `keep`, the design is reused until the rates change. Without, it is built again
    whenever it is needed, and memory stays at one batch's.
    """

    def __init__(self, design: Design, parts: Sequence[Batch], keep: bool) -> None:
        self._design, self._parts, self._keep, self.level = design, parts, keep, parts[0].level
        self._last: tuple[Array, list[_Products]] | None = None

    def weigh(self, rates: Array, precision: Array | None) -> Weighed:
        """Apply model weighting with this precision, or equal weighting if it is None."""
        if self._last is None or not np.array_equal(self._last[0], rates):
            self._last = rates, self._products(rates)
        products = self._last[1]
        gram, log_determinant = 0.0, 0.0
        for part in products:
            one, share = part.weigh(precision)
            gram, log_determinant = gram + one, log_determinant + share
        return Weighed(
            np.asarray(gram),
            log_determinant,
            lambda second: sum(part.effect_moments(precision, second) for part in products),
        )

    def _products(self, rates: Array) -> list[_Products]:
        first = self._parts[0]
        shared = Propagation(self._design, first, rates) if first.complete else None
        return [_Products(self._design, part, rates, shared, self._keep) for part in self._parts]


class _Products:
    """One batch's design at given rates, reduced to ``Z'Z`` and ``U'Z``, with Z = [X y]."""

    def __init__(
        self, design: Design, batch: Batch, rates: Array, shared: Propagation | None, keep: bool
    ) -> None:
        self._design, self._batch, self._rates, self._keep = design, batch, rates, keep
        self._propagation = shared
        self._reduced: tuple[Array, Array] | None = None

    def weigh(self, precision: Array | None) -> tuple[Array, float]:
        propagation = self._propagate()
        projection = propagation.projection(precision)
        if precision is None:
            return cross_product(projection.whiten(propagation.data(self._batch))), 0.0
        gram, against = self._reduce(propagation, projection)
        removed = cross_product(per_trial(projection.root.swapaxes(1, 2), against))
        return gram - removed, float(self._batch.pattern_count @ projection.log_determinant)

    def effect_moments(self, precision: Array | None, second: Array) -> Array:
        propagation = self._propagate()
        projection = propagation.projection(precision)
        inverse = projection.root.swapaxes(1, 2) @ projection.root[:, :, projection.order :]
        effects = per_trial(inverse, self._reduce(propagation, projection)[1])
        spread = effects.transpose(1, 2, 0) @ np.tensordot(second, effects, 1).swapaxes(0, 1)
        if self._batch.complete:
            spread = spread.sum(axis=0, keepdims=True)
        return _effect_moments(projection, self._batch.pattern_count, spread)

    def _propagate(self) -> Propagation:
        made = self._propagation or Propagation(self._design, self._batch, self._rates)
        if self._keep:
            self._propagation = made
        return made

    def _reduce(self, propagation: Propagation, projection: Projection) -> tuple[Array, Array]:
        reduced = self._reduced
        if reduced is None:
            stack = propagation.data(self._batch)
            reduced = cross_product(stack), per_trial(projection.basis.swapaxes(1, 2), stack)
        if self._keep:
            self._reduced = reduced
        return reduced


def sources_for(design: Design, sample: Sample) -> list[Source]:
    """Route each level's complete and incomplete trials the cheaper way."""
    alike: dict[tuple[int, bool], list[Batch]] = {}
    for batch in sample.batches:
        alike.setdefault((batch.level, batch.complete), []).append(batch)
    sources: list[Source] = []
    for (_, complete), parts in alike.items():
        rows, nodes = sum(len(batch.count) for batch in parts), parts[0].response.shape[1]
        if complete and _moments_pay(design, rows, nodes):
            sources.append(Moments(design, parts))
            continue
        if complete and rows > parts[0].flat().shape[1]:
            parts = condensed(parts, design)
            rows = sum(len(batch.count) for batch in parts)
        kept = rows * (design.effects.size + 1) * (design.size + (0 if complete else 4 * nodes))
        sources.append(Trialwise(design, parts, keep=kept <= _KEPT_CELLS))
    return sources


def _moments_pay(design: Design, rows: int, nodes: int) -> bool:
    """Compare the two ways' arithmetic for one evaluation of the likelihood."""
    cells = ((len(design.terms) + 1) * nodes) ** 2
    if cells > _MOMENT_CELLS or not all(isinstance(term, Curve) for term in design.terms):
        return False
    width = max((term.size for term in design.terms), default=0)
    moments = 8 * nodes**3 + 2 * width * cells
    return moments < rows * nodes * (design.size + 1) * (design.size + 200)
