"""The columns that a formula names, carried from a table's rows to the trials' nodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flodestat.formula.gaps import Input, Repairs, repair
from flodestat.formula.labels import match_levels, used_levels
from flodestat.formula.nodes import Axis, find_nodes, learn_axis
from flodestat.formula.parsing import Formula
from flodestat.frames.cleaning import counted, is_factor, not_a_column, show
from flodestat.frames.table import Table, check_size
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Variable:
    """A column's numbers, or with `levels` a factor's codes, as an array."""

    values: Array
    levels: pd.Index | None = None


@dataclass(frozen=True)
class ModelFrame:
    """What a formula is evaluated on: its raw columns, in the shape of `Trials`.

    Attributes
    ----------
    axis : Axis
        That of the training trials.
    ids, time, length
        The trials' ids, and their nodes as in `Trials`.
    inputs : dict of Variable, each (N, J) or (N, 1)
        The right-hand side's columns. Gaps are bridged, and padding repeats the last value.
    outputs : dict of Variable, each (N, J)
        The response's columns, NaN where missing. Empty if new data have none.
    inserted : ndarray of bool, (N, J), or None
        The nodes that only split a long step, if there are any.
    cells : ndarray of int, or None
        As in `Dataset`.
    """

    axis: Axis
    ids: pd.Index
    time: Array
    length: Array
    inputs: dict[str, Variable]
    outputs: dict[str, Variable]
    inserted: Array | None
    cells: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        """N and J."""
        return len(self.length), self.time.shape[1]

    def rows(self) -> Array:
        """Return which nodes stand for rows of the table, absent rows of a grid included."""
        used = np.arange(self.shape[1]) < self.length[:, None]
        return used if self.inserted is None else used & ~self.inserted

    def observed(self) -> Array:
        """Return which nodes have a response."""
        return ~np.logical_or.reduce([np.isnan(item.values) for item in self.outputs.values()])

    def describe(self, mask: Any) -> str:
        """Name the first trial in an N x 1 mask, or the first trial and time in an N x J one."""
        trial, node = divmod(int(np.argmax(mask)), mask.shape[1])
        when = f" at time {self.time[trial % len(self.time), node]:g}" if mask.shape[1] > 1 else ""
        return f"trial {show(self.ids[trial])}{when}"

    def describe_trial(self, mask: Array) -> str:
        """Name the first trial in a mask."""
        return self.describe(mask.any(axis=1, keepdims=True))


def training_frame(table: Table, formula: Formula, repairs: Repairs) -> ModelFrame:
    """Read the trials that a model is fitted to."""
    names, response = table.names, formula.response.name
    inputs: dict[str, Input] = {}
    for name in formula.inputs:
        factor = names[name] != table.time and (
            formula.only_as_factor(name) or is_factor(table.frame[names[name]])
        )
        inputs[name] = _read(table, names[name], factor, condense=True)
        check_size(len(table.ids), table.sizes.max(), _count_curves(inputs))
    outputs = {name: table.numbers(names[name]) for name in formula.outputs}
    table = repair(table, inputs, outputs, response, repairs)
    frame = _place(table, inputs, outputs, repairs, str(table.time), None)
    absent = frame.rows()
    absent &= ~frame.observed()
    if absent.any():
        repairs.add(
            f"Left out {counted(np.count_nonzero(absent), 'missing value')} of {response!r}.",
            f"{response!r} is missing in {frame.describe(absent)}",
        )
    return frame


def new_frame(table: Table, training: ModelFrame, time: str, repairs: Repairs) -> ModelFrame:
    """Read new trials, treating each column as the training data's was."""
    names = {**table.names, time: table.time}
    inputs: dict[str, Input] = {}
    for name, fitted in training.inputs.items():
        if name not in names:
            raise ValueError(f"The fit uses {name!r}, but {not_a_column(name, names)}")
        factor, condense = fitted.levels is not None, fitted.values.shape[1] == 1
        inputs[name] = _read(table, names[name], factor, condense)
        check_size(len(table.ids), table.sizes.max(), _count_curves(inputs))
    outputs = {}
    if all(name in names for name in training.outputs):
        outputs = {name: table.numbers(names[name]) for name in training.outputs}
    table = repair(table, inputs, outputs, None, repairs)
    return _place(table, inputs, outputs, repairs, time, training)


def _read(table: Table, label: object, factor: bool, condense: bool) -> Input:
    """Read an input. With `condense`, keep one value a trial if it has no more."""
    if factor:
        values, levels = table.codes(table.frame[label])
    else:
        text = label != table.time and not pd.api.types.is_numeric_dtype(table.frame[label].dtype)
        remedy = " If the column is a factor, wrap it in C() in the formula." if text else ""
        values, levels = table.numbers(label, remedy), None
    by_trial = table.per_trial(values) if condense and label != table.time else None
    gaps = np.flatnonzero(np.isnan(values))
    return Input(values if by_trial is None else by_trial, levels, by_trial is None, gaps)


def _count_curves(inputs: Mapping[str, Input]) -> int:
    return sum(item.curve for item in inputs.values()) or 1


def _place(
    table: Table,
    inputs: Mapping[str, Input],
    outputs: Mapping[str, Array],
    repairs: Repairs,
    time: str,
    training: ModelFrame | None,
) -> ModelFrame:
    """Carry repaired columns onto the nodes. The formula knows the time column as `time`."""
    axis = training.axis if training else learn_axis(table)
    nodes = find_nodes(table, axis, _count_curves(inputs))
    added = None if nodes.share is None else nodes.share > 0
    # On a grid an added node is an absent row. Elsewhere it only makes the integration finer.
    absent = None if training or axis.grid is None else added
    frame = ModelFrame(
        axis=axis,
        ids=table.ids.remove_unused_levels() if table.ids.nlevels > 1 else table.ids,
        time=nodes.time,
        length=nodes.length,
        inputs={},
        outputs={name: Variable(nodes.observe(values)) for name, values in outputs.items()},
        inserted=added if absent is None else None,
        cells=nodes.cells(table),
    )
    for name, item in inputs.items():
        levels, count = item.levels, len(item.gaps)
        if name == time:
            last = np.minimum(np.arange(frame.shape[1]), nodes.length[:, None] - 1)
            values = np.take_along_axis(nodes.time, last, axis=1)
        elif item.curve:
            values = nodes.place(item.values, linear=levels is None)
            count += 0 if absent is None else int(absent.sum())
        else:
            values = item.values[:, None]
        if count:
            where = table.describe(item.gaps[0]) if len(item.gaps) else frame.describe(absent)
            repairs.add(item.note(name, count), f"{name!r} is missing in {where}")
        if levels is not None:
            if training:
                fitted = training.inputs[name].levels
                codes = match_levels(values, levels, fitted, name, frame.describe_trial)
                levels = fitted
            else:
                codes, levels = used_levels(values, levels)
            values = codes.astype(np.int32)
        frame.inputs[name] = Variable(values, levels)
    return frame
