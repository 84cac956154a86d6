"""The data layer's entrance: a formula and a table, or arrays, become a schema and a dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flodestat.formula.columns import Column, check_width, learn
from flodestat.formula.encoder import Dataset, Encoder
from flodestat.formula.gaps import Report
from flodestat.formula.labels import Labels, read_labels
from flodestat.formula.parsing import parse
from flodestat.formula.recipe import Recipe, in_order
from flodestat.formula.sampling import column_names, sample_training
from flodestat.formula.state import from_state, to_state
from flodestat.frames import arrays
from flodestat.frames.frame import FunctionalDataFrame, as_table
from flodestat.frames.layout import Table
from flodestat.numerics.trials import Trials

__all__ = [
    "Column",
    "Dataset",
    "Encoder",
    "Labels",
    "from_state",
    "prepare",
    "prepare_arrays",
    "to_state",
]


def prepare(
    formula: str,
    data: Any,
    *,
    trial: str | Sequence[str] = "trial",
    time: str = "time",
    labels: Mapping[str, Any] = {},
    missing: str = "drop",
    scope: Mapping[str, Any] = {},
) -> tuple[Encoder, Dataset]:
    """Evaluate a formula on the trials of a table.

    Parameters
    ----------
    formula : str
    data : FunctionalDataFrame or long DataFrame
    trial, time : str
        The columns of a DataFrame that hold the trial and the time.
    labels : mapping
        For each argument such as ``"groups"``: a column's name, a value for each row or for each
        trial, or None to skip it.
    missing : {"drop", "raise"}
        Whether to work around missing values and count them in the notes, or to refuse them.
    scope : mapping
        The caller's namespace. Only the functions and modules that the formula names are taken.
    """
    table = as_table(data, trial, time)
    given = tuple(trial) if isinstance(trial, list | tuple) else (trial,)
    if given not in (table.trial, ("trial",)) or time not in (table.time, "time"):
        raise ValueError(
            f"This FunctionalDataFrame has the trial {list(table.trial)} and the time "
            f"{table.time!r}. Leave `trial` and `time` out, or pass data.to_frame()."
        )
    return _prepare(formula, table, labels, missing, scope, isinstance(data, FunctionalDataFrame))


def prepare_arrays(
    endog: Any, exog: Any, time: Any, *, labels: Mapping[str, Any] = {}, missing: str = "drop"
) -> tuple[Encoder, Dataset]:
    """Prepare an N x J response and N x J x P inputs, at times of shape (J,) or (N, J).

    No intercept is added. A column of ones is named ``Intercept``, the others ``x1``, ``x2`` and
    so on, and the response ``y``. The dataset's rows are the N x J cells, a trial at a time.
    """
    table, names = arrays.training_table(endog, exog, time)
    check_width(len(names), "")
    for argument, given in labels.items():
        if isinstance(given, str):
            raise TypeError(f"With arrays, `{argument}` must be one value for each trial.")
    terms = ["1" if "Intercept" in names else "0", *(n for n in names if n != "Intercept")]
    return _prepare(f"y ~ {' + '.join(terms)}", table, labels, missing, {}, True, tuple(names))


def _prepare(
    text: str,
    table: Table,
    labels: Mapping[str, Any],
    missing: str,
    scope: Mapping[str, Any],
    ids_seen: bool,
    order: tuple[str, ...] | None = None,
) -> tuple[Encoder, Dataset]:
    if missing not in ("drop", "raise"):
        raise ValueError(f'`missing` must be "drop" or "raise", not {missing!r}.')
    available = list(column_names(table))
    formula = parse(text, available)
    functions = formula.functions(scope, available)
    name = formula.response.name
    if set(formula.outputs) <= {*formula.inputs, str(table.time)}:
        raise ValueError(
            f"The response {name!r} is also an input, or is the time, so it would explain itself. "
            "Remove it from the right-hand side, or choose another response."
        )
    check_width(len(formula.terms), "")
    report = Report(strict=missing == "raise")
    sampled = sample_training(table, formula, report)
    sample = sampled.sample
    design, response, values = learn(formula, functions, sample)
    if (np.fmin.reduce(response, axis=1) == np.fmax.reduce(response, axis=1)).all():
        raise ValueError(
            f"The response {name!r} is constant within every trial, so there is no curve to fit. "
            "Check that the formula names the right column."
        )
    columns = {column.name: column for column in design.columns()}
    names = order or tuple(columns)
    trials = Trials(sample.time, response, in_order(design, values, names), sample.length)
    coded = {
        argument: read_labels(table, argument, given, sampled.kept, ids_seen)
        for argument, given in labels.items()
        if given is not None
    }
    schema = Encoder(
        formula=text,
        response=name,
        trial=table.trial,
        time=table.time,
        columns=tuple(columns[name] for name in names),
        units={str(column): str(unit) for column, unit in table.units.items()},
        labels=dict(coded),
        from_arrays=order is not None,
        axis=sampled.axis,
        recipe=Recipe(text, formula.columns, sample, trials, names, functions, design),
    )
    index = table.frame.index.copy(deep=True)
    return schema, Dataset(trials, sample.ids, coded, tuple(report.notes), index, sampled.cells)
