"""Leave a cluster of trials out without refitting.

The mean is linearised in theta, which adds one column to the design for each entry. The model
is then linear, and a cluster is left out by subtracting its cross-products.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from flodestat.fitting.projection import Projection, Propagation, Propagations, Weighting
from flodestat.fitting.sample import Batch, Sample
from flodestat.numerics import linalg
from flodestat.numerics.linalg import per_trial
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.parameters import consecutive


@dataclass(frozen=True)
class Linearised:
    """The linear model about theta and b, under a weighting and a penalty on b.

    Its unknowns are the changes in theta, if that is `estimated`, and then b itself.
    """

    design: Design
    sample: Sample
    theta: Array
    coef: Array
    weighting: Weighting
    estimated: bool
    coef_penalty: Array

    @property
    def n_theta(self) -> int:
        """The number of unknowns that belong to theta."""
        return self.theta.size if self.estimated else 0

    @property
    def slices(self) -> list[slice]:
        """Each term's place among the unknowns."""
        return consecutive([term.size for term in self.design.terms], self.n_theta)

    @property
    def penalty(self) -> Array:
        """The penalty on all unknowns."""
        return self.padded(self.coef_penalty)

    def padded(self, penalty: Array) -> Array:
        """Return penalties on b as penalties on all unknowns."""
        return np.concatenate([np.zeros((*penalty.shape[:-1], self.n_theta)), penalty], axis=-1)

    def stacks(self) -> Iterator[tuple[Batch, Propagation, Projection, Array]]:
        """Yield each batch with its weighted [tangents, X, y]."""
        design, centre = self.design, Propagations(self.design, self.theta)
        around = [
            (Propagations(design, up), Propagations(design, down), width)
            for up, down, width in design.parameters.around(self.theta)
        ]
        for batch in self.sample.batches:
            propagation = centre(batch)
            projection = propagation.projection(self.weighting)
            stack = propagation.data(batch, self.n_theta)
            if self.n_theta:
                forcing = propagation.forcing(batch, self.coef)
                residual = propagation.residual(batch, forcing)
                start = projection.coefficients(residual[None])[..., : design.dynamics.order]
                for index in np.flatnonzero(design.parameters.affecting(batch.level)):
                    *pair, width = around[index]
                    up, down = (
                        side.operator(forcing) + per_trial(side.free, start)[0]
                        for side in (one(batch) for one in pair)
                    )
                    stack[index] = (up - down) / width * batch.observed
            yield batch, propagation, projection, projection.whiten(stack)

    @cached_property
    def grams(self) -> Array:
        """Each cluster's weighted cross-product of [tangents, X, y]."""
        size, clusters = self.n_theta + self.design.size + 1, self.sample.clusters
        grams, begun = np.zeros((clusters, size, size)), np.zeros(clusters, bool)
        for batch, _, _, stack in self.stacks():
            cluster = batch.unit % clusters  # batches are sorted by it
            edges = np.flatnonzero(np.diff(cluster, prepend=-1, append=-1))
            for first, last in pairwise(edges):
                flat = stack[:, first:last].reshape(size, -1)
                if begun[cluster[first]]:
                    grams[cluster[first]] += flat @ flat.T
                else:
                    np.matmul(flat, flat.T, out=grams[cluster[first]])
            begun[cluster] = True
        return grams

    @cached_property
    def total(self) -> Array:
        """The cross-product of all clusters."""
        return self.grams.sum(axis=0)

    @cached_property
    def left_out(self) -> Array:
        """The solutions that leave out one cluster each."""
        return solutions(self.grams, self.total, self.penalty)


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
