"""How a forcing becomes a response. Each kind of dynamics is one file, listed here."""

from flodestat.estimation.dynamics.base import Dynamics, Operator
from flodestat.estimation.dynamics.first_order import FirstOrder
from flodestat.estimation.dynamics.published import PublishedFirstOrder
from flodestat.estimation.dynamics.second_order import SecondOrder
from flodestat.estimation.dynamics.static import Static

BY_ORDER: dict[int, Dynamics] = {kind.order: kind for kind in (FirstOrder(), SecondOrder())}
# The keys are written into saved files, so they never change.
KINDS: dict[str, Dynamics] = {
    kind.key: kind for kind in (*BY_ORDER.values(), Static(), PublishedFirstOrder())
}

__all__ = ["BY_ORDER", "KINDS", "Dynamics", "Operator", "Static"]
