"""Missing values: bridging inputs, finding the rows that can then be used, and counting it all.

pandas interpolates a group at a time, which takes seconds for some thousands of trials.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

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


def bridge(table: Table, values: Array, gaps: Array, linear: bool) -> None:
    """Fill in place those of a curve's rows `gaps` that have a value on both sides in a trial."""
    known = np.flatnonzero(~np.isnan(values))
    position = np.searchsorted(known, gaps)
    inside = ~np.isin(position, np.searchsorted(known, table.offsets))
    before, gaps, after = known[position[inside] - 1], gaps[inside], known[position[inside]]
    values[gaps] = values[before]
    if linear:
        start, time, end = table.stamps[np.array([before, gaps, after]) % len(table.stamps)]
        values[gaps] += (time - start) / (end - start) * (values[after] - values[before])


def usable_rows(
    table: Table,
    inputs: Mapping[str, Array],
    outputs: Mapping[str, Array],
    response: str | None,
    repairs: Repairs,
) -> Array:
    """Mask the sorted rows that have every input, in the trials that have enough of them.

    `inputs` are those that had gaps: bridged curves, or N x 1 covariates. `response` names what the
    `outputs` make up. It is None for new data, which need none and of which no trial is dropped.
    """
    keep = np.ones(len(table.ids), bool)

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

    curves = [name for name, values in inputs.items() if values.ndim == 1]
    for name in (name for name in inputs if name not in curves):
        drop(np.isnan(inputs[name][:, 0]), f"no value of {name!r}")
    used = np.ones(table.offsets[-1], bool)
    for name in curves:
        known = ~np.isnan(inputs[name])
        drop(table.count(known) == 0, f"no value of {name!r}")
        used &= known
    drop(table.count(used) == 0, f"no time covered by all of {listing(curves)}")
    if response is not None:
        observed = used & ~np.logical_or.reduce([np.isnan(values) for values in outputs.values()])
        drop(table.count(observed) < 2, f"fewer than 2 usable values of {response!r}")
    kept = np.repeat(keep, table.sizes)
    if (lost := kept & ~used).any():
        row = int(np.argmax(lost))
        culprit = next(name for name in curves if np.isnan(inputs[name][row]))
        repairs.add(
            f"Trimmed {counted(lost.sum(), 'row')} with a missing input from the ends of "
            f"{counted(np.count_nonzero(table.count(lost)), 'trial')}.",
            f"{culprit!r} is missing in {table.describe(row)}",
        )
    if response is not None and keep.sum() < 2:
        left = "a single trial" if keep.any() else "none"
        cause = f"A fit needs at least 2 trials, and the data have {left} that can be used."
        remedy = (
            "Check `trial`. Cut one long recording into stretches of several half-lives, as in "
            "FunctionalDataFrame.from_recording(frame, events=np.arange(0, end, 10)).align_start()."
        )
        raise ValueError(" ".join([cause, *repairs.notes, remedy]))
    return used & kept
