"""The one path from a table's rows to a `Sample`, for fitting and for prediction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from flodestat.formula.gaps import Report, bridge, find_spans
from flodestat.formula.nodes import Axis, Nodes, Spans, find_nodes, learn_axis
from flodestat.formula.parsing import Formula
from flodestat.formula.variables import Sample, Variable, match_levels, used_levels
from flodestat.frames.cleaning import counted, is_factor, not_a_column
from flodestat.frames.layout import Table, check_size
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Sampled:
    """A sample, with the positions of its trials in the table and the node of each row."""

    sample: Sample
    axis: Axis
    kept: Array
    cells: Array | None


def column_names(table: Table) -> dict[str, object]:
    """Return the table's column labels by the names that a formula knows them by."""
    return {str(label): label for label in table.frame.columns}


def sample_training(table: Table, formula: Formula, report: Report) -> Sampled:
    """Read the trials that a model is fitted to."""
    labels = column_names(table)
    inputs: dict[str, Variable] = {}
    by_trial: dict[str, Array] = {}
    for name in formula.inputs:
        label = labels[name]
        factor = label != table.time and (
            formula.only_as_factor(name) or is_factor(table.frame[label])
        )
        inputs[name] = _read(table, label, factor)
        _condense(table, name, inputs, by_trial)
    outputs = {name: table.numbers(labels[name]) for name in formula.outputs}
    observed = ~np.logical_or.reduce([np.isnan(values) for values in outputs.values()])
    spans = _spans(table, inputs, by_trial, (formula.response.name, observed), report)
    del observed
    if len(spans.kept) < 2:
        raise ValueError(
            " ".join(
                [
                    f"A fit needs at least 2 trials, and the data have "
                    f"{'a single trial' if len(spans.kept) else 'none'} that can be used.",
                    *report.notes,
                    "Check `trial`; cut a continuous recording into trials with from_recording.",
                ]
            )
        )
    axis = learn_axis(table.layout, spans, table.time)
    sampled = _place(table, inputs, by_trial, outputs, spans, axis, report, str(table.time), None)
    sample = sampled.sample
    absent = sample.rows()
    absent &= ~sample.observed()
    if absent.any():
        name = formula.response.name
        report.add(
            f"Left out {counted(np.count_nonzero(absent), 'missing value')} of {name!r}.",
            f"{name!r} is missing in {_first(sample, absent)}",
        )
    return sampled


def sample_new(table: Table, training: Sample, time: str, axis: Axis, report: Report) -> Sampled:
    """Read new trials, treating each column as the training data's was."""
    labels = {**column_names(table), str(time): table.time}
    inputs: dict[str, Variable] = {}
    by_trial: dict[str, Array] = {}
    for name, fitted in training.inputs.items():
        if name not in labels:
            raise ValueError(f"The fit uses {name!r}, but {not_a_column(name, labels)}")
        inputs[name] = _read(table, labels[name], fitted.levels is not None)
        if fitted.values.shape[1] == 1:
            _condense(table, name, inputs, by_trial)
    outputs = {}
    if all(name in labels for name in training.outputs):
        outputs = {name: table.numbers(labels[name]) for name in training.outputs}
    spans = _spans(table, inputs, by_trial, None, report)
    return _place(table, inputs, by_trial, outputs, spans, axis, report, str(time), training)


def _read(table: Table, label: object, factor: bool) -> Variable:
    if factor:
        return Variable(*table.codes(table.frame[label]))
    text = label != table.time and not types.is_numeric_dtype(table.frame[label].dtype)
    remedy = " If the column is a factor, wrap it in C() in the formula." if text else ""
    return Variable(table.numbers(label, remedy))


def _condense(
    table: Table, name: str, inputs: dict[str, Variable], by_trial: dict[str, Array]
) -> None:
    """Keep one value a trial of an input that has no more, and note the rows that lacked it."""
    variable = inputs[name]
    values = table.layout.per_trial(variable.values)
    if values is not None and name != str(table.time):
        by_trial[name] = np.flatnonzero(np.isnan(variable.values))
        inputs[name] = Variable(values, variable.levels)
    check_size(len(table.layout.ids), table.layout.sizes.max(), len(inputs) - len(by_trial) or 1)


def _spans(
    table: Table,
    inputs: Mapping[str, Variable],
    by_trial: Mapping[str, Array],
    response: tuple[str, Array] | None,
    report: Report,
) -> Spans:
    curves = {name: item.values for name, item in inputs.items() if name not in by_trial}
    covariates = {name: inputs[name].values for name in by_trial}
    return find_spans(table.layout, curves, covariates, response, report)


def _place(
    table: Table,
    inputs: Mapping[str, Variable],
    by_trial: Mapping[str, Array],
    outputs: Mapping[str, Array],
    spans: Spans,
    axis: Axis,
    report: Report,
    time: str,
    training: Sample | None,
) -> Sampled:
    """Carry sorted columns onto the nodes. The formula knows the time column as `time`."""
    layout = table.layout
    nodes = find_nodes(layout, spans, axis, len(inputs) - len(by_trial) or 1)
    added = None if nodes.share is None else nodes.share > 0
    # On a grid an added node is an absent row. Elsewhere it only makes the integration finer.
    absent = added if axis.grid is not None and training is None else None
    ids = layout.ids if len(spans.kept) == len(layout.ids) else layout.ids[spans.kept]
    if isinstance(ids, pd.MultiIndex):
        ids = ids.remove_unused_levels()
    placed: dict[str, Variable] = {}
    sample = Sample(
        ids,
        nodes.time,
        nodes.length,
        placed,
        {name: Variable(nodes.observe(values)) for name, values in outputs.items()},
        added if absent is None else None,
    )
    for name, variable in inputs.items():
        levels = variable.levels
        if name == time:
            last = np.minimum(np.arange(sample.shape[1]), nodes.length[:, None] - 1)
            values = np.take_along_axis(nodes.time, last, axis=1)
        elif name in by_trial:
            values = variable.values[spans.kept, None]
            gaps = by_trial[name][spans.contains(by_trial[name])]
            if len(gaps):
                report.add(
                    f"Filled {counted(len(gaps), 'missing value')} of {name!r} from its trial.",
                    f"{name!r} is missing in {layout.describe(gaps[0])}",
                )
        else:
            gaps = bridge(variable.values, layout, spans, linear=levels is None)
            values = nodes.place(variable.values, linear=levels is None)
            count = len(gaps) + (0 if absent is None else np.count_nonzero(absent))
            if count:
                where = layout.describe(gaps[0]) if len(gaps) else _first(sample, absent)
                how = "linearly" if levels is None else "with the level before"
                report.add(
                    f"Bridged {counted(count, 'missing value')} of {name!r} {how}.",
                    f"{name!r} is missing in {where}",
                )
        placed[name] = _recode(name, Variable(values, levels), sample, training)
    return Sampled(sample, axis, spans.kept, _cells(table, nodes))


def _first(sample: Sample, mask: Array | None) -> str:
    return sample.describe(*divmod(int(np.argmax(np.asarray(mask))), sample.shape[1]))


def _recode(name: str, variable: Variable, sample: Sample, training: Sample | None) -> Variable:
    """Give a factor the levels in use or, for new data, those of the fit."""
    if variable.levels is None:
        return variable
    if training is None:
        codes, levels = used_levels(variable.values, variable.levels)
    else:
        levels, width = training.inputs[name].levels, variable.values.shape[1]
        codes = match_levels(
            variable.values,
            variable.levels,
            levels,
            name,
            lambda cell: sample.describe(cell // width),
        )
    return Variable(codes.astype(np.int32), levels)


def _cells(table: Table, nodes: Nodes) -> Array | None:
    """Return each table row's position in a flat N x J array: -1 for none, None if its own."""
    layout = table.layout
    if nodes.left is None and layout.order is None:
        return None
    cells = np.full(len(table.frame), -1)
    if nodes.left is None:
        cells[layout.order] = np.arange(layout.offsets[-1])
    else:
        own = nodes.own()
        cells[layout.positions()[nodes.left[own]]] = np.flatnonzero(own)
    return cells
