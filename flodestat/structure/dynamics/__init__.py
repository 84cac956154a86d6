"""How a forcing becomes a response. Each kind of dynamics is one file, listed here."""

from flodestat.structure.dynamics.equation import Dynamics, Operator
from flodestat.structure.dynamics.first_order import FirstOrder
from flodestat.structure.dynamics.open_trapezoid import OpenTrapezoid
from flodestat.structure.dynamics.second_order import SecondOrder
from flodestat.structure.dynamics.static import Static

BY_ORDER: dict[int, Dynamics] = {kind.order: kind for kind in (FirstOrder(), SecondOrder())}
# The keys are written into saved files, so they never change.
KINDS: dict[str, Dynamics] = {
    kind.key: kind for kind in (*BY_ORDER.values(), Static(), OpenTrapezoid())
}

__all__ = ["BY_ORDER", "KINDS", "Dynamics", "Operator", "Static"]
