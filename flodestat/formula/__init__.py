"""From a formula and a table to the engine's arrays. The layers above use only these names.

A `Table` is bridged and trimmed (`gaps`), and the columns that the formula names (`parsing`) are
put on each trial's nodes (`nodes`), which makes a `ModelFrame`. The formula's factors are evaluated
on that (`factors`) and multiplied out (`columns`), which makes `Trials`. The `Encoder` takes these
steps, and takes them again for new data.
"""

from flodestat.formula.bars import Bar
from flodestat.formula.dataset import Dataset
from flodestat.formula.encoder import Encoder, prepare, prepare_arrays
from flodestat.formula.labels import Labels, grouping_label
from flodestat.formula.parsing import linear_constraint
from flodestat.formula.state import from_state, to_state
from flodestat.formula.wrappers import Wrapping

__all__ = [
    "Bar",
    "Dataset",
    "Encoder",
    "Labels",
    "Wrapping",
    "from_state",
    "grouping_label",
    "linear_constraint",
    "prepare",
    "prepare_arrays",
    "to_state",
]
