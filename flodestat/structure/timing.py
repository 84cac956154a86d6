"""When an input acts, if not at once through the equation: late, in steps, or directly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from flodestat.numerics.delays import Earlier, Postponed
from flodestat.numerics.ode import Integrator
from flodestat.numerics.trials import Array
from flodestat.structure.parameters import Block, linear
from flodestat.structure.random_terms import Flow
from flodestat.structure.terms import Curve, Grid

_MOST_STARTS = 40
_ROUNDING = 0.05  # of a step


@dataclass(frozen=True)
class Timing:
    """How one column acts. Its term is ``B(t) x(t - delay)``, with x at its first value before.

    Attributes
    ----------
    column : int
    source : str
        The name of the input. Columns of one input share its estimated delay.
    held : bool
        Whether it keeps each value until the next node.
    direct : bool
        Whether the term adds to the response, and not to the forcing.
    delay : float
        If it is `estimated`, its upper bound.
    estimated : bool
    """

    column: int
    source: str
    held: bool
    direct: bool
    delay: float
    estimated: bool

    def starts(self, step: float) -> Array:
        """Return delays among which to look for a start: about two a sample."""
        count = min(math.ceil(2 * self.delay / step - 1e-6), _MOST_STARTS)
        return np.linspace(0.0, self.delay, 1 + max(count, 1))

    def block(self, step: float) -> Block:
        """Return the estimated delay as a parameter, in units of just over a start's distance."""
        unit = linear(1.1 * self.starts(step)[1])
        return Block(f"lag[{self.source}]", unit, np.zeros(1), np.array([self.delay]), 1.0)


class Action:
    """A timing at a given delay, under an equation on a grid."""

    def __init__(self, timing: Timing, delay: float, flow: Flow, step: float) -> None:
        self.direct, self._held, self._flow = timing.direct, timing.held, flow
        self._earlier = Earlier(flow.grid.time, delay, step, _ROUNDING * step * timing.estimated)
        self._postponed = None
        if isinstance(flow.operator, Integrator) and not timing.direct:
            system = flow.dynamics.system(flow.rates)
            self._postponed = Postponed(system, flow.operator, self._earlier)
        self._late = Grid(flow.grid.time + delay, reach=2 * step)

    def at_nodes(self, curve: Curve, values: Array) -> Array:
        """Return ``B(t) x(t - delay)`` for each coefficient, as (size, trials, nodes)."""
        return curve.shapes(self._flow.grid) * self._earlier.values(values, self._held)

    def state(self, curve: Curve, values: Array, state: int = 0) -> Array:
        """Return each coefficient's response from rest, or its derivative, shaped as `at_nodes`.

        The first value acts all along. The changes from it act late, and are integrated between
        the input's own samples.
        """
        flow, first = self._flow, values[:, :1]
        if self._postponed is None:
            return self.at_nodes(curve, values)
        if flow.grid.time.shape[1] == 1:
            return np.zeros((curve.size, *values.shape))
        shapes, changes = curve.shapes(self._late), values - first
        ends = changes[:, :-1] if self._held else changes[:, 1:]
        late = self._postponed(shapes[..., :-1] * changes[:, :-1], shapes[..., 1:] * ends, state)
        late += flow.operator.states(curve.shapes(flow.grid))[..., state] * first
        return late

    def factors(self, curve: Curve) -> tuple[Array, Array, Array]:
        """Return A, S and R with ``state = (S * (values @ A)) @ R``, on a shared grid."""
        flow, identity = self._flow, np.eye(self._flow.grid.time.size)
        shapes, late = curve.shapes(flow.grid)[:, 0], curve.shapes(self._late)[:, 0]
        if self._postponed is None:
            return self._earlier.values(identity, self._held), shapes, identity
        first = np.outer(identity[0], identity.diagonal())
        (at_first, at_last) = self._postponed.matrices
        changes, parts = identity - first, [(first, shapes, flow.operator.matrix.T)]
        if self._held:
            parts += [
                (changes[:, :-1], late[:, :-1], at_first),
                (changes[:, :-1], late[:, 1:], at_last),
            ]
        else:  # a node ends one step and begins the next
            at_nodes = at_last + np.pad(at_first[1:], ((0, 1), (0, 0)))
            parts += [(changes[:, 1:], late[:, 1:], at_nodes)]
        picks, functions, responses = zip(*parts, strict=True)
        return np.hstack(picks), np.hstack(functions), np.vstack(responses)
