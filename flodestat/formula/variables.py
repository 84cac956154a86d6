"""A table's raw columns at the trials' nodes: what a formula is evaluated on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import Locate, listing, show
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Variable:
    """A column's numbers, or with `levels` a factor's codes, as an array."""

    values: Array
    levels: pd.Index | None = None


@dataclass(frozen=True)
class Sample:
    """The columns that a formula names, on the arrays of `Trials`.

    Attributes
    ----------
    ids, time, length
        The trials' ids, and their nodes as in `Trials`.
    inputs : dict of Variable, each (N, J) or (N, 1)
        The right-hand side's columns. Gaps are bridged, and padding repeats the last value.
    outputs : dict of Variable, each (N, J)
        The response's columns, NaN where missing. Empty if new data have none.
    inserted : ndarray of bool, (N, J), or None
        The nodes that only split a long step, if there are any.
    """

    ids: pd.Index
    time: Array
    length: Array
    inputs: Mapping[str, Variable]
    outputs: Mapping[str, Variable]
    inserted: Array | None = None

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

    def describe(self, trial: int, node: int | None = None) -> str:
        """Name a trial, and the time of one of its nodes."""
        when = "" if node is None else f" at time {self.time[trial % len(self.time), node]:g}"
        return f"trial {show(self.ids[trial])}{when}"


def used_levels(codes: Array, levels: pd.Index) -> tuple[Array, pd.Index]:
    """Return integer codes, and the levels that occur."""
    codes = codes.astype(int)
    used = np.bincount(codes.ravel(), minlength=len(levels)) > 0
    levels = levels[used]
    # One missing value turns a column of integers into floats. It should not rename the levels.
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels % 1 == 0).all():
        levels = levels.astype(np.int64)
    return (np.cumsum(used) - 1)[codes], levels


def match_levels(
    codes: Array, levels: pd.Index, fitted: pd.Index, name: str, locate: Locate
) -> Array:
    """Recode new data against a fit's levels, and refuse any that it did not have."""
    known = {level: position for position, level in enumerate(fitted)}
    recoded = np.array([known.get(level, -1) for level in levels], int)[codes.astype(int)]
    if (recoded < 0).any():
        cell = int(np.argmax(recoded < 0))
        raise ValueError(
            f"{name!r} has the level {show(levels[int(codes.flat[cell])])} in {locate(cell)}, "
            f"which the fit did not see. Use one of {listing(fitted, 10)}, or refit with it."
        )
    return recoded
