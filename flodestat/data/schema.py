"""What a fit remembers about its data, and trials that are ready for the engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flodestat.data import arrays
from flodestat.data.cleaning import clock
from flodestat.data.design import Column
from flodestat.data.frame import FunctionalDataFrame, as_table
from flodestat.data.gaps import Report
from flodestat.data.labels import Labels, match_labels
from flodestat.data.nodes import Axis
from flodestat.data.recipe import Recipe
from flodestat.data.sampling import sample_new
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


@dataclass(frozen=True, eq=False)
class Schema:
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
        if np.ndim(values) > 1 or not np.size(values):
            raise ValueError("`time` must be one time or a list of them.")
        column = pd.Series(values if np.ndim(values) else [values], name="time")
        times, unit = clock(column, lambda i: f"position {i}")
        self._check_unit(unit)
        return self.axis.clip(times, lambda i: f"time {times[i]:g}")

    def _check_unit(self, unit: str | None) -> None:
        fitted = self.units.get(self.time)
        if unit and fitted and unit != fitted:
            raise ValueError(
                f"The fit's {self.time!r} is in {fitted}, and the new times are in {unit}. "
                f"Give them as numbers in {fitted}."
            )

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
            table = as_table(data, self.trial, self.time)
        self._check_unit(table.units.get(table.time))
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
