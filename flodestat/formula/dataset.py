"""Trials that are ready for the engine, and the way back to their table."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flodestat.formula.labels import Labels
from flodestat.frames.cleaning import show
from flodestat.numerics.trials import Array, Trials


def freeze(*values: Array | None) -> None:
    """Make arrays read-only."""
    for array in values:
        if array is not None:
            array.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Dataset:
    """Trials as arrays, and the way back to the table that they came from.

    Attributes
    ----------
    trials : Trials
    ids : Index, (N,)
        The trials that were kept, sorted.
    labels : dict of Labels
        By the name of the argument that asked for them.
    notes : tuple of str
        A counted sentence on each thing that was left out, bridged or dropped.
    index : Index
        The table's row index.
    cells : ndarray of int, or None
        Each row's position in a flat N x J array, or -1. None if that is the row's own position.
    """

    trials: Trials
    ids: pd.Index
    labels: dict[str, Labels]
    notes: tuple[str, ...]
    index: pd.Index = field(repr=False)
    cells: Array | None = field(repr=False)

    def __post_init__(self) -> None:
        trials = self.trials
        freeze(trials.time, trials.response, trials.length, *trials.columns, self.cells)
        freeze(*(labels.codes for labels in self.labels.values()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def to_rows(self, values: Array, name: str | None = None) -> pd.Series:
        """Return an N x J array as a Series on the table's rows, NaN where a row has no node."""
        flat = np.broadcast_to(np.asarray(values, float), self.trials.response.shape).flatten()
        if self.cells is not None:
            flat = np.where(self.cells < 0, np.nan, flat[self.cells])
        return pd.Series(flat, index=self.index.copy(), name=name, copy=False)

    def by_trial(self, name: str, table: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
        """Return the argument `name`, indexed by trial or like the rows, in the order of `ids`."""
        if len(table) != len(self.ids) and table.index.equals(self.index):
            trial = self.to_rows(np.arange(len(self.ids))[:, None]).to_numpy()
            rows = table[~np.isnan(trial)].groupby(trial[~np.isnan(trial)])
            varies = pd.DataFrame(rows.nunique()).max(axis=1).to_numpy() > 1
            if varies.any():
                raise ValueError(
                    f"`{name}` has a value for each row, and they differ within trial "
                    f"{show(self.ids[int(varies.argmax())])}. Give each trial one value."
                )
            return rows.first()
        if not table.index.is_unique:
            raise ValueError(f"`{name}` lists a trial more than once. Give each trial one entry.")
        places = table.index.get_indexer(self.ids)
        if (places < 0).any():
            raise ValueError(
                f"`{name}` has no entry for trial {show(self.ids[int(places.argmin())])}. Index it "
                "by trial id, or pass a plain array in the order of the sorted ids."
            )
        return table.iloc[places]
