"""First-order dynamics under the quadrature of the authors' scripts."""

from __future__ import annotations

import numpy as np

from flodestat.numerics.ode import Integrator
from flodestat.numerics.trials import Array
from flodestat.structure.dynamics.equation import Operator
from flodestat.structure.dynamics.first_order import FirstOrder


class OpenTrapezoid(FirstOrder):
    """The trapezoidal rule without its end point.

    Published coefficients make up for the missing point, so they must predict by the same rule.
    """

    key = "first-order-published"

    def operator(self, rates: Array, time: Array) -> Operator:
        """Return the rule as a recursion in which a node acts only on later ones."""
        lengths = np.diff(time)
        weights = (lengths + np.pad(lengths, ((0, 0), (1, 0)))[:, :-1]) / 2
        decay = self.transitions(rates, lengths)
        before = decay[..., 0] * weights[..., None]
        return Integrator(decay, before, np.zeros_like(before))
