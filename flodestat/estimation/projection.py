"""Take what is particular to a trial out of its curves: the two weightings.

Both estimate a trial's own coefficients as ``u = solver @ r`` and keep ``r - basis' u``.
"Model" weighting estimates the initial state and the trial effect from the whole curve.
"Equal" weighting reads the initial state off the first responses, as a prediction must.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.dynamics import Operator
from flodestat.estimation.sample import Batch
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array


def per_trial(matrices: Array, stack: Array) -> Array:
    """Multiply every curve of a stack (m, trials, a) by its trial's matrix (trials or 1, a, b)."""
    if len(matrices) == 1:
        columns, trials, width = stack.shape
        product = stack.reshape(columns * trials, width) @ matrices[0]
        return product.reshape(columns, trials, matrices.shape[-1])
    return (stack.swapaxes(0, 1) @ matrices).swapaxes(0, 1)


def cross_product(stack: Array) -> Array:
    """Return the inner products of a stack's columns, over all trials."""
    flat = stack.reshape(len(stack), -1)
    return flat @ flat.T


@dataclass(frozen=True)
class Projection:
    """One weighting, for a batch at given rates. The first axis is 1 if the batch is complete.

    Attributes
    ----------
    basis : ndarray, (trials, q, nodes)
        U', zero where there is no response.
    solver : ndarray, (trials, q, nodes)
    precision : ndarray, (K,)
        Of the last K coefficients, the trial effects.
    root : ndarray, (trials, q, q)
        ``root' root = (U'U + Omega)^-1``, with U cut to the responses that `solver` reads.
    log_determinant : ndarray, (trials,)
        Of ``U'U + Omega``.
    """

    basis: Array
    solver: Array
    precision: Array
    root: Array
    log_determinant: Array

    @property
    def order(self) -> int:
        """The number of coefficients that are initial conditions."""
        return self.basis.shape[1] - len(self.precision)

    @property
    def effect_covariance(self) -> Array:
        """The trial effects' posterior covariance over sigma^2, were the mean known."""
        root = self.root[:, :, self.order :]
        return root.swapaxes(1, 2) @ root

    def coefficients(self, stack: Array) -> Array:
        """Return u for every curve of a stack."""
        return per_trial(self.solver.swapaxes(1, 2), stack)

    def whiten(self, stack: Array) -> Array:
        """Return curves whose plain inner products are the stack's weighted ones.

        They are the residuals followed by ``sqrt(Omega) u``, since r'Wr is the minimum of
        ``|r - U u|^2 + u' Omega u``. The stack must be zero where there is no response.
        """
        if not self.basis.size:
            return stack
        own = self.coefficients(stack)
        nodes = stack.shape[-1]
        result = np.empty((*stack.shape[:2], nodes + len(self.precision)))
        np.subtract(stack, per_trial(self.basis, own), out=result[..., :nodes])
        np.multiply(own[..., self.order :], np.sqrt(self.precision), out=result[..., nodes:])
        return result


class Propagation:
    """A batch's operator, free solutions and trial-effect curves at given rates.

    They depend only on where the responses are, so all complete batches can share one.
    """

    def __init__(self, design: Design, batch: Batch, rates: Array) -> None:
        self.design, self.batch, self.rates = design, batch, rates
        self.operator: Operator = design.dynamics.operator(rates, batch.grid.time)
        self._last: Projection | None = None

    @cached_property
    def free(self) -> Array:
        """E' as (trials or 1, order, nodes), from each trial's first response on.

        The flat prior sits at that response. Placed earlier, it would reward large rates for
        forgetting a state that was never seen.
        """
        elapsed = np.maximum(self.batch.elapsed, 0.0)
        return self.design.dynamics.transitions(self.rates, elapsed)[:, :, 0].swapaxes(1, 2)

    @cached_property
    def effect_curves(self) -> Array:
        """D' as (trials or 1, K, nodes)."""
        return self.operator(self.design.effects.shapes(self.batch.grid)).swapaxes(0, 1)

    @cached_property
    def _basis(self) -> Array:
        observed, order = self.batch.observed[:, None], self.design.dynamics.order
        basis = np.empty((len(observed), order + self.design.effects.size, observed.shape[-1]))
        np.multiply(self.free, observed, out=basis[:, :order])
        np.multiply(self.effect_curves, observed, out=basis[:, order:])
        return basis

    @cached_property
    def anchored(self) -> Projection:
        """Equal weighting."""
        observed = self.batch.observed
        basis = self.free * observed[:, None]
        early = observed.cumsum(axis=1) <= self.design.anchor_points
        return self._solve(basis, basis * early[:, None], np.empty(0))

    def projection(self, precision: Array | None) -> Projection:
        """Return model weighting with this precision, or equal weighting if it is None."""
        if precision is None:
            return self.anchored
        if self._last is None or self._last.precision is not precision:
            self._last = self._solve(self._basis, self._basis, precision)
        return self._last

    def data(self, batch: Batch, spare: int = 0) -> Array:
        """Return [spare rows of zeros, X, y], zero where there is no response."""
        stack = np.empty((spare + self.design.size + 1, *batch.response.shape))
        stack[:spare], stack[-1] = 0.0, batch.response
        self.design.fill(stack[spare:-1], batch, self.operator)
        if not batch.complete:
            stack *= batch.observed
        return stack

    def residual(self, batch: Batch, forcing: Array) -> Array:
        """Return the response less its forced part, zero where there is no response."""
        return (batch.response - self.operator(forcing)) * batch.observed

    def _solve(self, basis: Array, read: Array, precision: Array) -> Projection:
        order = self.design.dynamics.order
        cross = read @ read.swapaxes(1, 2)
        diagonal = cross.reshape(len(cross), -1)[:, :: cross.shape[1] + 1]
        # A velocity is lost in rounding when the response has died away by the second sample.
        diagonal[:, 1:order] += 1e-24
        diagonal[:, order:] += precision
        factor = linalg.cholesky(cross)
        root = linalg.invert_factor(factor)
        solver = root.swapaxes(1, 2) @ (root @ read)
        return Projection(basis, solver, precision, root, linalg.log_determinant(factor))


class Propagations:
    """Gives each batch its `Propagation` at rates of the shape (levels, order)."""

    def __init__(self, design: Design, rates: Array) -> None:
        self._design, self._rates = design, rates
        self._shared: dict[int, Propagation] = {}

    def __call__(self, batch: Batch) -> Propagation:
        """Return the batch's propagation, reusing that of an earlier complete batch."""
        if batch.complete and batch.level in self._shared:
            return self._shared[batch.level]
        made = Propagation(self._design, batch, self._rates[batch.level])
        if batch.complete:
            self._shared[batch.level] = made
        return made
