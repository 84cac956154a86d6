"""From a formula and a table to the engine's arrays. The layers above use only these names."""

from flodestat.formula.encoder import Dataset, Encoder
from flodestat.formula.labels import Labels
from flodestat.formula.parsing import linear_constraint
from flodestat.formula.preparing import prepare, prepare_arrays
from flodestat.formula.state import from_state, to_state

__all__ = [
    "Dataset",
    "Encoder",
    "Labels",
    "from_state",
    "linear_constraint",
    "prepare",
    "prepare_arrays",
    "to_state",
]
