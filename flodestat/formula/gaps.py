"""Missing values: which trials and rows can be used, bridging inputs, and counting it all."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import counted, listing, show
from flodestat.frames.table import Table
from flodestat.numerics.trials import Array


@dataclass
class Repairs:
    """Collects a sentence on each repair or, if `strict`, refuses the first."""

    strict: bool = False
    notes: list[str] = field(default_factory=list)

    def add(self, note: str, fault: str) -> None:
        """Record what was done; `fault` names a place that called for it."""
        if self.strict:
            raise ValueError(
                f'{fault}, and missing="raise". Complete the data, or pass missing="drop" to fit '
                "what was observed."
            )
        self.notes.append(note)


@dataclass
class Input:
    """A column of the right-hand side, with a value for each sorted row if it is a `curve`.

    Otherwise it has one a trial. A factor has `levels`. `gaps` are the rows that lacked a value.
    """

    values: Array
    levels: pd.Index | None
    curve: bool
    gaps: Array

    def note(self, name: str, count: int) -> str:
        """Say how `count` of its missing values were made good."""
        what = f"{counted(count, 'missing value')} of {name!r}"
        if not self.curve:
            return f"Filled {what} from its trial."
        return f"Bridged {what} {'linearly' if self.levels is None else 'with the level before'}."


def repair(
    table: Table,
    inputs: Mapping[str, Input],
    outputs: dict[str, Array],
    response: str | None,
    repairs: Repairs,
) -> Table:
    """Return the part of a table that can be used, and cut and bridge its columns in place.

    Parameters
    ----------
    table : Table
    inputs, outputs : dict
        The columns of the right-hand side, and the sorted values of the response's.
    response : str or None
        Its name. None for new data, where no trial needs a response and none may be dropped.
    repairs : Repairs
    """
    used = _usable_rows(table, inputs, outputs, response, repairs)
    kept = table.take(used)
    if response is not None and len(kept.ids) < 2:
        left = "a single trial" if len(kept.ids) else "none"
        cause = f"A fit needs at least 2 trials, and the data have {left} that can be used."
        remedy = "Check `trial`; cut a continuous recording into trials with from_recording."
        raise ValueError(" ".join([cause, *repairs.notes, remedy]))
    for item in inputs.values():
        item.gaps = item.gaps[used[item.gaps]]
        if item.curve and len(item.gaps):  # before cutting: a neighbour may be a trimmed row
            _bridge(table, item.values, item.gaps, linear=item.levels is None)
    if kept is not table:
        rows, trials = np.flatnonzero(used), np.logical_or.reduceat(used, table.starts)
        outputs.update({name: values[rows] for name, values in outputs.items()})
        for item in inputs.values():
            item.values = item.values[rows if item.curve else trials]
            item.gaps = np.searchsorted(rows, item.gaps)
    return kept


def _usable_rows(
    table: Table,
    inputs: Mapping[str, Input],
    outputs: Mapping[str, Array],
    response: str | None,
    repairs: Repairs,
) -> Array:
    """Mask the rows left once trials are trimmed to where every input is known, or dropped."""
    first, last = table.starts, table.offsets[1:] - 1
    keep = np.ones(len(first), bool)

    def drop(trials: Array, fault: str) -> None:
        if not (trials := trials & keep).any():
            return
        ids = table.ids[trials]
        if response is None:
            raise ValueError(
                f"There is {fault} in trial {listing(ids)}. A prediction needs every input: "
                "fill it in, or leave the trial out."
            )
        repairs.add(
            f"Dropped {counted(len(ids), 'trial')} with {fault}: {listing(ids)}.",
            f"Trial {show(ids[0])} has {fault}",
        )
        keep[trials] = False

    for name, item in inputs.items():
        if not item.curve:
            drop(np.isnan(item.values), f"no value of {name!r}")
    gappy = [name for name, item in inputs.items() if item.curve and len(item.gaps)]
    for name in gappy:
        known = np.flatnonzero(~np.isnan(inputs[name].values))
        bounds = np.searchsorted(known, table.offsets)
        drop(bounds[:-1] == bounds[1:], f"no value of {name!r}")
        if len(known):
            first = np.maximum(first, known.take(bounds[:-1], mode="clip"))
            last = np.minimum(last, known.take(bounds[1:] - 1, mode="clip"))
    drop(first > last, f"no time covered by all of {listing(gappy)}")
    if response is not None:
        observed = ~np.logical_or.reduce([np.isnan(values) for values in outputs.values()])
        counts = last - first + 1
        if not observed.all():
            known = np.flatnonzero(observed)
            counts = np.searchsorted(known, last, side="right") - np.searchsorted(known, first)
        drop(counts < 2, f"fewer than 2 usable values of {response!r}")
    lost = (table.sizes - (last - first + 1)) * keep
    if lost.any():
        i = np.argmax(lost > 0)
        row = table.starts[i] if first[i] > table.starts[i] else table.offsets[i + 1] - 1
        culprit = next(name for name in gappy if row in inputs[name].gaps)
        repairs.add(
            f"Trimmed {counted(lost.sum(), 'row')} with a missing input from the ends of "
            f"{counted(np.count_nonzero(lost), 'trial')}.",
            f"{culprit!r} is missing in {table.describe(row)}",
        )
    elif keep.all():
        return np.ones(table.offsets[-1], bool)
    rows, owners = np.arange(table.offsets[-1]), table.owners()
    return keep[owners] & (first[owners] <= rows) & (rows <= last[owners])


def _bridge(table: Table, values: Array, gaps: Array, linear: bool) -> None:
    """Fill a sorted input's rows `gaps`, in place. Each has a value on both sides in its trial."""
    known = np.flatnonzero(~np.isnan(values))
    position = np.searchsorted(known, gaps)
    before, after = known[position - 1], known[position]
    values[gaps] = values[before]
    if linear:
        start, time, end = table.stamps[np.array([before, gaps, after]) % len(table.stamps)]
        values[gaps] += (time - start) / (end - start) * (values[after] - values[before])
