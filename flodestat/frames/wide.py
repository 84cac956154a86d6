"""A long table from one with a row for each trial and a column for each point of a curve.

``pandas.wide_to_long`` must be told the curves' names, and finding them is most of the work.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.arrays import stack
from flodestat.frames.cleaning import check_frame, listing, need, show
from flodestat.frames.points import find_curves
from flodestat.frames.table import check_size


def _ids(frame: pd.DataFrame, trial: Any) -> pd.DataFrame:
    """Return the columns that identify the trials, which may come from the index."""
    if trial is None and "trial" not in frame.columns:
        if None not in frame.index.names:
            return frame.index.to_frame(index=False)
        usable = frame.index.is_unique and frame.index.nlevels == 1
        return pd.DataFrame({"trial": frame.index if usable else range(len(frame))})
    trial = "trial" if trial is None else trial
    keys = list(trial) if isinstance(trial, list | tuple) else [trial]
    for key in keys:
        need(frame, key, "Name the ids with `trial=`.")
        if missing := frame[key].isna().sum():
            raise ValueError(
                f"Column {show(key)} is missing in {missing:,} of {len(frame):,} rows, so it "
                "cannot identify the trials. Fill it in; or, to number the trials by row, pass "
                f"frame.drop(columns={key!r}) and no `trial=`."
            )
    return frame[keys]


def wide_to_long(
    frame: pd.DataFrame, time: Any, trial: Any, name: Any
) -> tuple[pd.DataFrame, list[Any]]:
    """Return the long form of a table with one row a trial, and its trial columns."""
    check_frame(frame)
    ids = _ids(frame, trial)
    repeated = ids.duplicated()
    if repeated.any():
        raise ValueError(
            f"Trial {listing(ids[repeated].iloc[0])} has more than one row. "
            'If trial numbers restart, name both columns, as in trial=["mouse", "cycle"].'
        )
    names = [label for label in frame.columns if label not in ids.columns]
    curves = find_curves(names, name)
    points = sorted({point for found in curves.values() for point in found.values()})
    check_size(len(frame), len(points), len(curves.keys() - {"time"}))
    if "time" in frame.columns or ("time" in curves and time is not None):
        raise ValueError("The table already has a 'time'. Rename it, or leave `time` out.")
    if time is not None and np.shape(time) != (len(points),):
        raise ValueError(
            f"`time` must list one time for each of the curves' {len(points)} points, "
            f"but has shape {np.shape(time)}."
        )
    columns = {key: column.array for key, column in ids.items()}
    columns["time"] = np.tile(points if time is None else time, (len(frame), 1))
    for stem, found in curves.items():  # a curve "time" gives each trial times of its own
        if stem in ids.columns:
            raise ValueError(f"{show(stem)} names both a curve and the trials. Rename one of them.")
        block = frame[list(found)].set_axis(list(found.values()), axis=1)
        columns[stem] = block.reindex(columns=points).to_numpy()
    used = {label for found in curves.values() for label in found}
    columns |= {label: frame[label].array for label in names if label not in used}
    return stack(columns, len(points), padded="time" in curves), list(ids.columns)
