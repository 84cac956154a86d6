"""Labels that sort whole trials into groups, such as the subject or the condition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flodestat.formula.variables import match_levels, used_levels
from flodestat.frames.cleaning import listing, not_a_column, show
from flodestat.frames.layout import Table
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Labels:
    """A level for each trial.

    Attributes
    ----------
    name : str
        The column that they came from, or else the argument that they were passed as.
    codes : ndarray of int, (N,)
        Each trial's position in `levels`.
    levels : Index
    """

    name: str
    codes: Array
    levels: pd.Index


def read_labels(table: Table, argument: str, given: Any, kept: Array, ids_seen: bool) -> Labels:
    """Code the kept trials by a column, or by values for each row or for each trial.

    Values for each trial go by the sorted ids, unless they are a Series indexed by id.
    `ids_seen` says that the user has been shown that order.
    """
    layout = table.layout
    if not pd.api.types.is_list_like(given):
        if given not in table.frame.columns:
            raise ValueError(f"For `{argument}`, {not_a_column(given, table.frame.columns)}")
        column = table.frame[given]
    elif isinstance(given, set | dict) or np.ndim(given) != 1:
        raise TypeError(
            f"`{argument}` must be a column's name, or one value for each row or each trial."
        )
    else:
        column = _spread(table, argument, given, ids_seen)
    name = argument if column.name is None else str(column.name)
    subject = f"`{argument}`" if name == argument else f"`{argument}` ({name!r})"
    codes, levels = table.codes(column)
    low, high = (values[kept] for values in layout.extremes(codes))
    if (low < high).any():
        i = int(np.argmax(low < high))
        raise ValueError(
            f"{subject} must be constant within a trial, but trial {show(layout.ids[kept[i]])} has "
            f"both {show(levels[int(low[i])])} and {show(levels[int(high[i])])}. If trial numbers "
            'restart for each of its levels, name both columns, as in trial=["mouse", "cycle"].'
        )
    if np.isnan(low).any():
        raise ValueError(
            f"{subject} is missing for trial {listing(layout.ids[kept[np.isnan(low)]])}. "
            "Fill it in, or leave the trial out."
        )
    return Labels(name, *used_levels(low, levels))


def _spread(table: Table, argument: str, given: Any, ids_seen: bool) -> pd.Series:
    """Return labels that were passed as values, with one for each row of the table."""
    layout, frame = table.layout, table.frame
    column = pd.Series(given)
    indexed = isinstance(given, pd.Series) and column.index.is_unique
    if len(column) == len(frame):
        if indexed and frame.index.is_unique and frame.index.isin(column.index).all():
            return column.reindex(frame.index)
        return column
    if indexed and layout.ids.isin(list(column.index)).all():
        column = column.reindex(layout.ids)
    elif len(column) != len(layout.ids):
        raise ValueError(
            f"`{argument}` has {len(column):,} values, but the data have {len(layout.ids):,} "
            f"trials and {len(frame):,} rows. Pass a column's name, or one value for each."
        )
    elif (
        not ids_seen and (np.diff(np.minimum.reduceat(layout.positions(), layout.starts)) < 0).any()
    ):
        raise ValueError(
            f"`{argument}` has one value a trial, but the table's trials are not in sorted order, "
            "so it is unclear which is whose. Pass a column's name, or a Series indexed by trial."
        )
    owners = np.zeros(len(frame), int)
    owners[layout.positions()] = layout.owners()
    return pd.Series(column.array.take(owners), name=column.name)


def match_labels(table: Table, argument: str, fitted: Labels) -> Labels:
    """Code new trials against a fit's levels."""
    ids = table.layout.ids
    columns = {str(label): label for label in table.frame.columns}
    if fitted.name not in columns:
        raise ValueError(
            f"The fit has `{argument}`, so each new trial needs its level in a column "
            f"{fitted.name!r}, but {not_a_column(fitted.name, columns)}"
        )
    new = read_labels(table, argument, columns[fitted.name], np.arange(len(ids)), True)
    codes = match_levels(
        new.codes,
        new.levels,
        fitted.levels,
        fitted.name,
        lambda i: f"trial {show(ids[i])} (for `{argument}`)",
    )
    return Labels(fitted.name, codes, fitted.levels)
