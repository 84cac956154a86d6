"""A pandas Index as JSON and plain arrays. This is part of the file format.

An index is a JSON object with its ``names``, a ``kind``, and that kind's keys:

===============  ==============================================================================
Kind             Keys
===============  ==============================================================================
``range``        ``start``, ``stop``, ``step``
``numbers``      ``values`` (array of numbers, booleans, durations or dates without a zone)
``zoned``        ``values`` (array of dates in UTC), ``zone``
``multi``        ``levels`` (indexes), ``codes`` (arrays)
``categorical``  ``levels`` (index), ``codes`` (array), ``ordered``
``values``       ``levels`` (distinct values), ``codes`` (array, -1 for missing), ``dtype``
===============  ==============================================================================

A value is a JSON string, integer, boolean or null, or a pair of a tag and its content, such as
``["date", "2024-05-01"]``. The tags are those of `_TAGS`. Any other object is kept as its text.
"""

from __future__ import annotations

import contextlib
import decimal
import uuid
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from flodestat.numerics.trials import Array

#: By tag: the types, their content, and the way back. In order, since a timestamp is also a date.
_TAGS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float | np.floating, lambda value: repr(float(value)), float),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (datetime | np.datetime64, lambda v: pd.Timestamp(v).isoformat(), pd.Timestamp),
    "date": (date, date.isoformat, date.fromisoformat),
    "time": (time, time.isoformat, time.fromisoformat),
    "timedelta": (timedelta | np.timedelta64, lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], lambda parts: pd.Period(*parts)),
    "interval": (
        pd.Interval,
        lambda v: [encode_value(v.left), encode_value(v.right), v.closed],
        lambda parts: pd.Interval(*map(decode_value, parts)),
    ),
    "tuple": (tuple, lambda v: list(map(encode_value, v)), lambda v: tuple(map(decode_value, v))),
}


def encode_value(value: Any) -> Any:
    """Return a label as JSON."""
    for tag, (kind, encode, _) in _TAGS.items():
        if isinstance(value, kind):
            return [tag, encode(value)]
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    return None if value is None else str(value)


def decode_value(value: Any) -> Any:
    """Undo `encode_value`."""
    return _TAGS[value[0]][2](value[1]) if isinstance(value, list) else value


def encode_index(index: pd.Index, put: Callable[[Array], str | None]) -> dict[str, Any]:
    """Return an index as JSON; `put` stores an array and returns its key."""
    body: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        bounds = {key: int(getattr(index, key)) for key in ("start", "stop", "step")}
        body = {"kind": "range", **bounds}
    elif isinstance(index, pd.MultiIndex):
        body = {
            "kind": "multi",
            "levels": [encode_index(level, put) for level in index.levels],
            "codes": [put(np.asarray(codes)) for codes in index.codes],
        }
    elif isinstance(index, pd.CategoricalIndex):
        body = {
            "kind": "categorical",
            "levels": encode_index(index.categories, put),
            "codes": put(index.codes),
            "ordered": bool(index.ordered),
        }
    elif isinstance(index.dtype, pd.DatetimeTZDtype):
        utc = index.tz_convert(None).to_numpy()
        body = {"kind": "zoned", "values": put(utc), "zone": _zone_name(index)}
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        body = {"kind": "numbers", "values": put(index.to_numpy())}
    else:
        codes, levels = pd.factorize(index)
        body = {
            "kind": "values",
            "levels": [encode_value(level) for level in levels],
            "codes": put(codes),
            "dtype": str(index.dtype),
        }
    return {"names": [encode_value(name) for name in index.names], **body}


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Return a name that pandas knows the zone by, or else its first offset from UTC."""
    with contextlib.suppress(Exception):
        index[:1].tz_convert(str(index.tz))
        return str(index.tz)
    return str(timezone(index.min().utcoffset()))


def decode_index(spec: Mapping[str, Any], get: Callable[[str], Array]) -> pd.Index:
    """Undo `encode_index`; `get` returns the array with a key."""
    kind = spec["kind"]
    if kind == "range":
        index = pd.RangeIndex(spec["start"], spec["stop"], spec["step"])
    elif kind == "multi":
        levels = [decode_index(level, get) for level in spec["levels"]]
        index = pd.MultiIndex(levels, [get(codes) for codes in spec["codes"]])
    elif kind == "categorical":
        categories = decode_index(spec["levels"], get)
        index = pd.Index(pd.Categorical.from_codes(get(spec["codes"]), categories, spec["ordered"]))
    elif kind == "zoned":
        index = pd.DatetimeIndex(get(spec["values"])).tz_localize("UTC").tz_convert(spec["zone"])
    elif kind == "numbers":
        index = pd.Index(get(spec["values"]))
    elif kind == "values":
        values = np.fromiter([*map(decode_value, spec["levels"]), np.nan], object)
        index = pd.Index(values[get(spec["codes"])], dtype=object, tupleize_cols=False)
        # Another installation may lack the dtype. pandas 2 would take "str" to mean str(value).
        if spec["dtype"] != "str" or pd.Index([""]).dtype != object:
            with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
                index = index.astype(spec["dtype"])
    else:
        raise ValueError(f"unknown kind of index {kind!r}")
    return index.set_names([decode_value(name) for name in spec["names"]])
