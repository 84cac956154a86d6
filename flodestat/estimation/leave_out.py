"""Leave a cluster of trials out without refitting.

The mean is linearised in the rates, which adds one column to the design for each. The model
is then linear, and a cluster is left out by subtracting its cross-products.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.normal_equations import RATE_STEP
from flodestat.estimation.projection import Projection, Propagation, Propagations, per_trial
from flodestat.estimation.sample import Batch, Sample
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Linearisation:
    """The point about which the mean is linearised, and the weighting.

    The unknowns are the changes in the rates, if they are `estimated`, and then b itself.
    """

    design: Design
    rates: Array
    coef: Array
    precision: Array | None
    estimated: bool

    @property
    def n_rates(self) -> int:
        """The number of unknowns that are rates."""
        return self.design.n_rates if self.estimated else 0

    @property
    def slices(self) -> list[slice]:
        """Each term's place among the unknowns."""
        return [slice(s.start + self.n_rates, s.stop + self.n_rates) for s in self.design.slices]

    def stacks(self, sample: Sample) -> Iterator[tuple[Batch, Propagation, Projection, Array]]:
        """Yield each batch with its weighted [tangents, X, y]."""
        order = self.design.dynamics.order if self.estimated else 0
        centre = Propagations(self.design, self.rates)
        steps = RATE_STEP * (1 + self.rates) * np.eye(self.rates.shape[1])[:order, None]
        around = [
            [Propagations(self.design, self.rates + sign * step) for sign in (1, -1)]
            for step in steps
        ]
        for batch in sample.batches:
            propagation = centre(batch)
            projection = propagation.projection(self.precision)
            stack = propagation.data(batch, self.n_rates)
            if order:
                forcing = self.design.forcing(batch, self.coef)
                residual = propagation.residual(batch, forcing)
                start = projection.coefficients(residual[None])[..., :order]
                for index, pair in enumerate(around):
                    up, down = (
                        side.operator(forcing) + per_trial(side.free, start)[0]
                        for side in (one(batch) for one in pair)
                    )
                    width = 2 * steps[index, batch.level, index]
                    stack[batch.level * order + index] = (up - down) / width * batch.observed
            yield batch, propagation, projection, projection.whiten(stack)

    def cluster_grams(self, sample: Sample) -> Array:
        """Return each cluster's weighted cross-product of [tangents, X, y]."""
        size = self.n_rates + self.design.size + 1
        grams, begun = np.zeros((sample.clusters, size, size)), np.zeros(sample.clusters, bool)
        for batch, _, _, stack in self.stacks(sample):
            cluster = batch.unit % sample.clusters  # batches are sorted by it
            edges = np.flatnonzero(np.diff(cluster, prepend=-1, append=-1))
            for first, last in pairwise(edges):
                flat = stack[:, first:last].reshape(size, -1)
                if begun[cluster[first]]:
                    grams[cluster[first]] += flat @ flat.T
                else:
                    np.matmul(flat, flat.T, out=grams[cluster[first]])
            begun[cluster] = True
        return grams

    def padded(self, penalty: Array) -> Array:
        """Return penalties on b as penalties on all unknowns."""
        return np.concatenate([np.zeros((*penalty.shape[:-1], self.n_rates)), penalty], axis=-1)


def steadied(gram: Array, penalty: Array) -> Array:
    """Add a trace of ridge, for unknowns that only the cluster left out informs."""
    diagonal = gram.diagonal()[:-1]
    return penalty + np.where(penalty > 0, 1e-13, 1e-10) * diagonal + 1e-30


def solve(gram: Array, penalty: Array) -> Array:
    """Return the penalised least-squares solution from a cross-product of [design, y]."""
    return linalg.solve_factored(factorise(gram, penalty), gram[-1, :-1])


def inverse(gram: Array, penalty: Array) -> Array:
    """Return the inverse of the penalised normal equations."""
    return linalg.inverse_from_factor(factorise(gram, steadied(gram, penalty)))


def factorise(gram: Array, penalty: Array) -> Array:
    """Return the Cholesky factor of the penalised normal equations.

    Subtraction leaves rounding errors of the size of the whole, so a failure is met with more
    ridge, a factor of 100 at a time.
    """
    matrix = linalg.add_diagonal(gram[:-1, :-1], penalty)
    for share in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
        try:
            return linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            matrix = linalg.add_diagonal(matrix, share * np.abs(gram.diagonal()).max())
    return linalg.cholesky(matrix)


def solutions(grams: Array, total: Array, penalty: Array) -> Array:
    """Return the solutions that leave out one cluster each; `total` is the sum of `grams`."""
    penalty = steadied(total, penalty)
    penalised = linalg.add_diagonal(total[:-1, :-1], penalty)
    estimates, left = total[-1, :-1] - grams[:, -1, :-1], np.empty_like(penalised)
    for estimate, own in zip(estimates, grams, strict=True):
        try:
            np.subtract(penalised, own[:-1, :-1], out=left)
            estimate[:] = linalg.solve_in_place(left, estimate)
        except np.linalg.LinAlgError:
            estimate[:] = solve(total - own, penalty)
    return estimates


def squared_errors(grams: Array, estimates: Array) -> Array:
    """Return each cluster's sum of squared errors under its own row of `estimates`."""
    extended = np.hstack([estimates, -np.ones((len(grams), 1))])
    errors = (extended[:, None] @ grams @ extended[..., None]).ravel()
    return np.maximum(errors, 0.0)
