"""The estimating equations made linear, so that a cluster is left out without refitting.

Each entry of theta adds two tangents to the design: u, the change in the forced response, and v,
which adds the change in the way from the trial's start to its level. The residual moves with v.
The equations weigh it against v too if theta comes from the likelihood, but against u if it comes
from the inputs, and then their matrix is not symmetric.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from flodestat.fitting import leave_out
from flodestat.fitting.nesting import Elimination, own_coef, summed
from flodestat.fitting.projection import Propagation, Propagations, Weighting
from flodestat.fitting.sample import Batch, Sample
from flodestat.fitting.sources.clusters import by_moments, cluster_products
from flodestat.numerics.linalg import add_products, cross_product, per_trial
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.parameters import consecutive

_KEPT_CELLS = 1 << 20


@dataclass(frozen=True)
class Expansion:
    """A point about which to linearise, with a weighting. Theta moves only if it is `estimated`."""

    design: Design
    sample: Sample
    theta: Array
    coef: Array
    weighting: Weighting
    estimated: bool
    deviations: tuple[Array, ...]

    @property
    def n_theta(self) -> int:
        """The number of unknowns that belong to theta."""
        return self.theta.size if self.estimated else 0

    @cached_property
    def _flows(self) -> tuple[Propagations, list[tuple[Propagations, Propagations, float]]]:
        """The propagations at theta, and to either side in each of its entries."""
        at = partial(Propagations, self.design)
        around = self.design.parameters.around(self.theta)
        return at(self.theta), [(at(up), at(down), width) for up, down, width in around]

    def stacks(self) -> Iterator[tuple[Batch, Propagation, Array]]:
        """Yield each batch with its whitened [u, v, X, y]."""
        return ((batch, *self._stack(batch)) for batch in self.sample.batches)

    @cached_property
    def _kept(self) -> dict[int, tuple[Propagation, Array]]:
        """The stacks of a sample so small that they may stay, for the checks on the fit."""
        batches = self.sample.batches
        small = sum(batch.response.size for batch in batches) * self.design.size <= _KEPT_CELLS
        return {id(batch): self._built(batch) for batch in batches if small}

    def _stack(self, batch: Batch) -> tuple[Propagation, Array]:
        return self._kept.get(id(batch)) or self._built(batch)

    def _built(self, batch: Batch) -> tuple[Propagation, Array]:
        (centre, around), design, count = self._flows, self.design, self.n_theta
        propagation = centre(batch)
        projection = propagation.projection(self.weighting)
        whitened = propagation.whitened(batch, projection, 2 * count)
        if count:
            stack = np.zeros((2 * count, *batch.response.shape))
            whole = own_coef(self.coef, self.deviations, batch.path)
            residual = propagation.residual(batch, whole)
            own = projection.coefficients(residual[None])[..., design.shifts]
            for index in np.flatnonzero(design.parameters.affecting(batch.level)):
                above, below, width = around[index]
                up, down, share = above(batch), below(batch), batch.observed / width
                change = up.response(batch, self.coef) - down.response(batch, self.coef)
                stack[index] = change * share
                if batch.path:  # the residual moves with the group's own curves too
                    change = up.response(batch, whole) - down.response(batch, whole)
                change += per_trial(up.shifts - down.shifts, own)[0]
                stack[count + index] = change * share
            whitened[: 2 * count] = projection.whiten(stack)
        return propagation, whitened

    @cached_property
    def products(self) -> Array:
        """Each cluster's weighted cross-product of [u, v, X, y]."""
        size, clusters = 2 * self.n_theta + self.design.size + 1, self.sample.clusters
        if self.sample.tiers:
            return summed(self.eliminated().grams, self.sample.tiers[0].unit % clusters, clusters)
        grams = np.zeros((clusters, size, size))
        for level, rates in enumerate(self.design.rates(self.theta)):
            parts = [batch for batch in self.sample.batches if batch.level == level]
            if parts and by_moments(self.design, parts, rates, clusters):
                rows = np.eye(parts[0].flat().shape[1])
                flow, stack = self._built(parts[0].completed().with_rows(rows, rows[0], rows[0]))
                projection, tangents = flow.projection(self.weighting), stack[: 2 * self.n_theta]
                grams += cluster_products(flow, projection, parts, tangents, self.coef, clusters)
                continue
            for batch in parts:
                add_products(grams, self._stack(batch)[1].transpose(1, 2, 0), batch.unit % clusters)
        return grams

    def eliminated(self, first: int = 0) -> Elimination:
        """Take the groups' coefficients out of [u, v, X, y], without its first rows."""
        size, tiers = 2 * self.n_theta + self.design.size + 1 - first, self.sample.tiers
        grams = np.zeros((len(tiers[-1].parent), size, size))
        for batch, _, stack in self.stacks():
            grams[batch.path[-1]] += cross_product(stack[first:])
        return Elimination(tiers, grams, self.weighting.groups, 2 * self.n_theta - first)

    @cached_property
    def total(self) -> Array:
        """The cross-product of all clusters."""
        return self.products.sum(axis=0)

    def coef_under(self, penalty: Array) -> Array:
        """Return b under another penalty, with theta where it is."""
        return leave_out.solve(self.total[2 * self.n_theta :, 2 * self.n_theta :], penalty)

    def linearised(self, penalty: Array, by_inputs: bool, coef: Array) -> Linearised:
        """Return the equations under a penalty on b, which `coef` solves."""
        count = self.n_theta
        first = 0 if by_inputs else count
        rows = self.products[:, first : first + count, count:]
        held = self.design.parameters.pinned[:count]
        return Linearised(self, coef, penalty, rows, first + np.arange(count), held)


@dataclass(frozen=True)
class Linearised:
    """Linear equations in the changes of theta and in b itself.

    Attributes
    ----------
    about : Expansion
    coef, coef_penalty : ndarray
        The estimate of b, and the diagonal of Q.
    rows : ndarray, (clusters, theta, unknowns + 1)
        Each cluster's share of the equations for theta, against [v, X, y].
    tangents : ndarray of int
        The columns of [u, v] from which they were made.
    held : ndarray of bool
        The entries of theta that are taken as known after all.
    borrowed : ndarray or None
        If the rows come from another weighting, a root of the variance, over sigma^2, that its
        smoothing bias gives them.
    borrowed_moves : ndarray or None
        And how theta changes under that weighting when each cluster is left out.
    """

    about: Expansion
    coef: Array
    coef_penalty: Array
    rows: Array
    tangents: Array
    held: Array
    borrowed: Array | None = None
    borrowed_moves: Array | None = None

    @property
    def design(self) -> Design:
        """The model."""
        return self.about.design

    @property
    def n_theta(self) -> int:
        """The number of unknowns that belong to theta."""
        return self.about.n_theta

    @property
    def slices(self) -> list[slice]:
        """Each term's place among the unknowns."""
        return consecutive([term.size for term in self.design.terms], self.n_theta)

    @property
    def total(self) -> Array:
        """The symmetric cross-product of [v, X, y]."""
        return self.about.total[self.n_theta :, self.n_theta :]

    def padded(self, values: Array) -> Array:
        """Return values for b as values for all unknowns."""
        return np.append(np.zeros(self.n_theta), values)

    @cached_property
    def _coef_inverse(self) -> Array:
        return leave_out.inverse(self.total[self.n_theta :, self.n_theta :], self.coef_penalty)

    @cached_property
    def inverse(self) -> Array:
        """A: the change in the unknowns for a change in each equation."""
        count, rows, inner = self.n_theta, self.rows.sum(axis=0), self._coef_inverse
        through = inner @ self.total[count:-1, :count]
        top = self._reciprocal(rows[:, :count] - rows[:, count:-1] @ through)
        top = np.hstack([top, -top @ rows[:, count:-1] @ inner])
        return np.vstack([top, np.hstack([np.zeros((len(inner), count)), inner]) - through @ top])

    @cached_property
    def left_out(self) -> Array:
        """How the unknowns change when each cluster is left out."""
        count, coef = self.n_theta, self.coef
        own = self.about.products[:, 2 * count :]
        # Scores are centred, which gives each cluster its share of the penalty's pull.
        extended = np.append(-coef, 1.0)
        scores, rows = own[:, :-1, 2 * count :] @ extended, self.rows
        rights = np.concatenate([own[:, :-1, count : 2 * count], scores[..., None]], axis=2)
        rights[..., -1] -= scores.mean(axis=0)
        solved = leave_out.solutions(own[..., 2 * count :], self.coef_penalty, rights)
        through, change = solved[..., :-1], solved[..., -1:]
        others, theirs = rows.sum(axis=0) - rows, rows[..., count:] @ extended
        matrices = others[..., :count] - others[..., count:-1] @ through
        right = (theirs.mean(axis=0) - theirs)[..., None] - others[..., count:-1] @ change
        moves = self._reciprocal(matrices) @ right
        if self.borrowed_moves is not None:
            moves = (self.borrowed_moves * ~self.held)[..., None]
        return np.concatenate([moves, change - through @ moves], axis=1)[..., 0]

    def efficient(self) -> tuple[Array, Array]:
        """Return the equations for theta with b eliminated, and a root of their smoothing bias."""
        count = self.n_theta
        through = self.rows.sum(axis=0)[:, count:-1] @ self._coef_inverse
        rows = self.rows - through @ self.about.products[:, 2 * count : -1, count:]
        rows[..., -1] -= rows[..., count:-1] @ self.coef
        rows[..., count:-1] = 0.0
        return rows, through * np.sqrt(self.coef_penalty)

    def with_theta_of(self, leader: Linearised) -> Linearised:
        """Return these equations for b, with theta following the leader's."""
        rows, root = leader.efficient()
        return replace(
            self, rows=rows, borrowed=root, borrowed_moves=leader.left_out[:, : self.n_theta]
        )

    def _reciprocal(self, matrices: Array) -> Array:
        """Invert the equations for theta, with zeros for what is held or not determined."""
        size = np.sqrt(self.total.diagonal()[: self.n_theta]) + 1e-150
        scale = np.outer(~self.held / size, ~self.held / size)
        if not scale.size:
            return matrices
        return np.linalg.pinv(matrices * scale + 1e-10 * np.diag(~self.held)) * scale


def jackknife_covariance(changes: Array) -> Array:
    """Return the covariance of an estimate, from a row for each cluster left out."""
    changes = changes - changes.mean(axis=0)
    return changes.T @ changes * (len(changes) - 1) / len(changes)
