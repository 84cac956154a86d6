"""A long table from one with a row for each trial and a column for each point of a curve.

``pandas.wide_to_long`` must be told the curves' names, and finding them is most of the work.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.arrays import stack
from flodestat.frames.cleaning import check_frame, listing, need, show

# Ways to read a wide table's column as a name and a position: paw_3, paw_0.25, paw3.
_WHOLE = re.compile(r"(.+?)[._ ](-?\d+)")
_DECIMAL = re.compile(r"(.+?)[._ ](-?\d+(?:\.\d+)?)")
_JOINED = re.compile(r"(.*\D)(\d+)")


def _split_names(names: list[Any], pattern: re.Pattern[str]) -> dict[str, list[tuple[float, Any]]]:
    """Group numbered columns by their stem. A stem with one column is not a curve."""
    stems: dict[str, list[tuple[float, Any]]] = {}
    for name in names:
        if match := pattern.fullmatch(str(name)):
            stems.setdefault(match[1], []).append((float(match[2]), name))
    return {stem: found for stem, found in stems.items() if len(found) > 1}


def _find_curves(names: list[Any]) -> dict[str, dict[float, Any]]:
    """Return each curve's columns by position."""
    stems, decimal = _split_names(names, _WHOLE), _split_names(names, _DECIMAL)
    # "emg_1.5" is either point 5 of emg_1 or time 1.5 of emg. It is a point when the names read
    # that way give every curve the same run of consecutive numbers, and leave nothing over.
    runs = {tuple(sorted(point for point, _ in found)) for found in stems.values()}
    counting = (
        len(runs) == 1
        and set(np.diff(next(iter(runs)))) == {1}
        and sum(map(len, stems.values())) >= sum(map(len, decimal.values()))
        and not any(re.search(r"[._ ]-?0$", stem) for stem in stems)
    )
    if not counting and all(len(dict(found)) == len(found) for found in decimal.values()):
        stems = decimal
    stems = stems or _split_names(names, _JOINED)
    if not stems:
        raise ValueError(
            "No columns are named like a curve's points, such as paw.1, paw.2 or paw_0, paw_1. "
            f"The columns are {listing(names, 12)}."
        )
    for stem, found in stems.items():
        if len(dict(found)) < len(found) or stem in names:
            raise ValueError(
                f"The columns of {show(stem)} do not each have a number of their own. "
                f"Rename them {stem}_0, {stem}_1 and so on."
            )
    return {stem: dict(found) for stem, found in stems.items()}


def wide_to_long(frame: pd.DataFrame, time: Any, trial: Any) -> tuple[pd.DataFrame, list[Any]]:
    """Return the long form of a table with one row a trial, and its trial columns."""
    check_frame(frame)
    if trial is None and "trial" in frame.columns:
        trial = "trial"
    elif trial is None and None not in frame.index.names:
        trial, frame = list(frame.index.names), frame.reset_index()
    elif trial is None:
        usable = frame.index.is_unique and frame.index.nlevels == 1
        trial, frame = "trial", frame.assign(trial=frame.index if usable else range(len(frame)))
    keys = list(trial) if isinstance(trial, list | tuple) else [trial]
    for key in keys:
        need(frame, key, "Name the ids with `trial=`.")
    repeated = frame.duplicated(keys)
    if repeated.any():
        raise ValueError(
            f"Trial {listing(frame.loc[repeated, keys].iloc[0])} has more than one row. "
            'If trial numbers restart, name both columns, as in trial=["mouse", "cycle"].'
        )
    curves = _find_curves([name for name in frame.columns if name not in keys])
    points = sorted({point for found in curves.values() for point in found})
    if "time" in frame.columns or ("time" in curves and time is not None):
        raise ValueError("The table already has a 'time'. Rename it, or leave `time` out.")
    if time is not None and np.shape(time) != (len(points),):
        raise ValueError(
            f"`time` must list one time for each of the curves' {len(points)} points, "
            f"but has shape {np.shape(time)}."
        )
    columns = {key: frame[key].array for key in keys}
    columns["time"] = np.tile(points if time is None else time, (len(frame), 1))
    for stem, found in curves.items():  # a curve "time" gives each trial times of its own
        block = frame[list(found.values())].set_axis(list(found), axis=1)
        columns[stem] = block.reindex(columns=points).to_numpy()
    used = [name for found in curves.values() for name in found.values()]
    columns |= {name: frame[name].array for name in frame.columns.drop(used + keys)}
    return stack(columns, len(points), padded="time" in curves), keys
