"""What a fit remembers about its data, and trials that are ready for the engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from flodestat.formula.columns import Column
from flodestat.formula.gaps import Report
from flodestat.formula.labels import Labels, match_labels
from flodestat.formula.nodes import Axis
from flodestat.formula.recipe import Recipe
from flodestat.formula.sampling import sample_new
from flodestat.frames import arrays
from flodestat.frames.cleaning import clock, clock_shift, elapsed_unit, show
from flodestat.frames.frame import FunctionalDataFrame, as_table
from flodestat.numerics.trials import Array, Trials


def _freeze(*values: Array | None) -> None:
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
        _freeze(trials.time, trials.response, trials.length, *trials.columns, self.cells)
        _freeze(*(labels.codes for labels in self.labels.values()))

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


@dataclass(frozen=True, eq=False)
class Encoder:
    """How a table becomes a model's arrays.

    Attributes
    ----------
    formula, response, time : str
        The formula, and the plain names of the response and of the time column.
    trial : tuple of str
        The columns that identify a trial.
    columns : tuple of Column
        The design's columns, in the order of `Trials.columns`.
    units : dict
        Units by column, where known.
    labels : dict of Labels
        The training trials' labels, whose levels new data are held to.
    from_arrays : bool
        Whether the model was given arrays, and so takes them as new data too.
    """

    formula: str
    response: str
    trial: tuple[str, ...]
    time: str
    columns: tuple[Column, ...]
    units: dict[str, str]
    labels: dict[str, Labels] = field(repr=False)
    from_arrays: bool = field(repr=False)
    axis: Axis = field(repr=False)
    recipe: Recipe = field(repr=False)

    def __post_init__(self) -> None:
        sample = self.recipe.sample
        variables = (*sample.inputs.values(), *sample.outputs.values())
        _freeze(self.axis.grid, sample.inserted, *(variable.values for variable in variables))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def time_range(self) -> tuple[float, float]:
        """The first and last time of the training trials."""
        return self.axis.start, self.axis.end

    @property
    def grid(self) -> Array | None:
        """The times that the training trials share, or None if each has its own."""
        return self.axis.grid

    @property
    def step(self) -> float:
        """The typical spacing of the training times."""
        return self.axis.step

    def times(self, values: Any) -> Array:
        """Return the times that a user asks about as floats inside the fitted range."""
        if isinstance(values, str) or np.ndim(values) > 1 or not np.size(values):
            raise ValueError(f"`time` must be one time or a list of them, not {values!r}.")
        column = pd.Series(values if np.ndim(values) else [values], name="time")
        times, unit = clock(column, lambda i: f"position {i}")
        times = times + clock_shift(self.time, unit, self.units.get(self.time))
        return self.axis.clip(times, lambda i: f"time {times[i]:g}")

    def duration(self, value: Any) -> Any:
        """Return a timedelta in the fit's unit of time, and anything else as it is."""
        if not isinstance(value, timedelta | np.timedelta64):
            return value
        clock_shift(self.time, "s", elapsed_unit(self.units.get(self.time)))
        return pd.Timedelta(value).total_seconds()

    def build(
        self, data: Any, *, labels: Sequence[str] = (), scope: Mapping[str, Any] = {}
    ) -> Dataset:
        """Prepare new trials for prediction, as the training trials were.

        Parameters
        ----------
        data : FunctionalDataFrame, long DataFrame, or array if the model was given arrays
            The response is optional. No trial is dropped.
        labels : sequence of str
            The arguments, such as ``"alpha_by"``, whose labels the new trials need.
        scope : mapping
            Supplies the formula's functions, if this schema was saved without them.
        """
        if self.from_arrays and not isinstance(data, pd.DataFrame | FunctionalDataFrame):
            table = arrays.new_table(data, self.recipe.names, self.grid)
        else:
            if isinstance(data, pd.DataFrame):
                for name in (*self.trial, self.time):
                    if name not in data.columns and name not in data.index.names:
                        raise ValueError(f"The new data lack the fit's column {name!r}. Add it.")
            table = as_table(data, self.trial, self.time)
        if shift := clock_shift(self.time, table.units.get(table.time), self.units.get(self.time)):
            table = replace(table, layout=replace(table.layout, stamps=table.layout.stamps + shift))
        report = Report()
        sampled = sample_new(table, self.recipe.sample, self.time, self.axis, report)
        return Dataset(
            self.recipe.apply(sampled.sample, scope),
            sampled.sample.ids,
            {name: match_labels(table, name, self.labels[name]) for name in labels},
            tuple(report.notes),
            table.frame.index.copy(deep=True),
            sampled.cells,
        )
