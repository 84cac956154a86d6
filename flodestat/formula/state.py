"""An encoder and its training dataset as JSON and plain arrays. This is a file format.

`to_state` gives a JSON object and a dict of numeric arrays. Below, *array* is a key into that dict
(an array used twice is stored once), and *index* is as `flodestat.formula.indexes` describes.

===============  ==============================================================================
Key              Value
===============  ==============================================================================
``formula``      The formula, as written.
``mentioned``    The names in it that are columns.
``response``     The response's plain name.
``trial``        The names of the columns that identify a trial.
``time``         The name of the time column.
``units``        Units by column.
``from_arrays``  Whether the model was given arrays.
``axis``         ``start``, ``end``, ``step``, ``rounding``, and ``grid`` (array or null).
``nodes``        Arrays: ``time``, ``length``, ``response``, and ``inserted`` (or null).
``columns``      For each design column: ``name``, ``term``, ``constant``, ``values`` (array).
``inputs``       For each raw column of the right-hand side: ``name``, ``values`` (array of
                 numbers or codes), ``levels`` (index or null).
``outputs``      The same for the raw columns of the response.
``labels``       By argument: ``name``, ``codes`` (array), ``levels`` (index).
``ids``          The trials' ids (index).
``rows``         The table's ``index`` (index), and its rows' ``cells`` (array or null).
``notes``        The sentences on missing data.
===============  ==============================================================================

`from_state` neither parses nor evaluates the formula, and imports nothing that the state names.
The first `Encoder.build` evaluates it on the raw columns, to recover what its transforms learnt.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from flodestat.formula.columns import Column
from flodestat.formula.dataset import Dataset
from flodestat.formula.encoder import Encoder
from flodestat.formula.indexes import decode_index, decode_value, encode_index, encode_value
from flodestat.formula.labels import Labels
from flodestat.formula.model_frame import ModelFrame, Variable
from flodestat.formula.nodes import Axis
from flodestat.numerics.trials import Array, Trials

_AXIS = ("start", "end", "step", "rounding")


def to_state(encoder: Encoder, dataset: Dataset) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return an encoder and the dataset that was prepared with it, as JSON and arrays."""
    arrays: dict[str, Array] = {}
    keys: dict[int, str] = {}

    def put(array: Array | None) -> str | None:
        if array is None:
            return None
        key = keys.setdefault(id(array), f"data_{len(keys)}")
        arrays[key] = array
        return key

    def variables(items: Mapping[str, Variable]) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "values": put(item.values),
                "levels": None if item.levels is None else encode_index(item.levels, put),
            }
            for name, item in items.items()
        ]

    frame, trials = encoder.training, encoder.trials
    meta = {
        "formula": encoder.formula,
        "mentioned": list(encoder.mentioned),
        "response": encoder.response,
        "trial": [encode_value(name) for name in encoder.trial],
        "time": encode_value(encoder.time),
        "units": dict(encoder.units),
        "from_arrays": encoder.from_arrays,
        "axis": {**{key: getattr(frame.axis, key) for key in _AXIS}, "grid": put(encoder.grid)},
        "nodes": {
            "time": put(trials.time),
            "length": put(trials.length),
            "response": put(trials.response),
            "inserted": put(frame.inserted),
        },
        "columns": [
            {"name": c.name, "term": c.term, "constant": c.constant, "values": put(values)}
            for c, values in zip(encoder.columns, trials.columns, strict=True)
        ],
        "inputs": variables(frame.inputs),
        "outputs": variables(frame.outputs),
        "labels": {
            argument: {
                "name": labels.name,
                "codes": put(labels.codes),
                "levels": encode_index(labels.levels, put),
            }
            for argument, labels in dataset.labels.items()
        },
        "ids": encode_index(dataset.ids, put),
        "rows": {"index": encode_index(dataset.index, put), "cells": put(dataset.cells)},
        "notes": list(dataset.notes),
    }
    return meta, arrays


def from_state(
    meta: Mapping[str, Any], arrays: Mapping[str, Array], scope: Mapping[str, Any] = {}
) -> tuple[Encoder, Dataset]:
    """Undo `to_state`. `scope` may supply the functions that the formula calls."""
    try:
        encoder, dataset = _restore(meta, arrays, scope)
        _check_shapes(encoder.training, dataset)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"The saved data are incomplete or damaged ({type(error).__name__}: {error}). "
            "Save the fit again."
        ) from error
    return encoder, dataset


def _restore(
    meta: Mapping[str, Any], arrays: Mapping[str, Array], scope: Mapping[str, Any]
) -> tuple[Encoder, Dataset]:
    loaded: dict[str, Array] = {}

    def get(key: str | None) -> Any:
        if key is not None and key not in loaded:  # an archive reads anew at each look-up
            loaded[key] = np.asarray(arrays[key])
        return None if key is None else loaded[key]

    def variables(items: list[dict[str, Any]]) -> dict[str, Variable]:
        return {
            item["name"]: Variable(
                get(item["values"]),
                None if item["levels"] is None else decode_index(item["levels"], get),
            )
            for item in items
        }

    nodes, ids, cells = meta["nodes"], decode_index(meta["ids"], get), get(meta["rows"]["cells"])
    axis = Axis(grid=get(meta["axis"]["grid"]), **{key: meta["axis"][key] for key in _AXIS})
    columns = tuple(Column(c["name"], c["term"], c["constant"]) for c in meta["columns"])
    values = tuple(get(column["values"]) for column in meta["columns"])
    trials = Trials(get(nodes["time"]), get(nodes["response"]), values, get(nodes["length"]))
    inputs, outputs = variables(meta["inputs"]), variables(meta["outputs"])
    inserted = get(nodes["inserted"])
    labels = {
        argument: Labels(item["name"], get(item["codes"]), decode_index(item["levels"], get))
        for argument, item in meta["labels"].items()
    }
    functions = {
        word: scope[word]
        for word in re.findall(r"\w+", meta["formula"])
        if callable(scope.get(word)) or isinstance(scope.get(word), ModuleType)
    }
    encoder = Encoder(
        formula=meta["formula"],
        response=meta["response"],
        trial=tuple(decode_value(name) for name in meta["trial"]),
        time=decode_value(meta["time"]),
        columns=columns,
        units=dict(meta["units"]),
        labels=dict(labels),
        from_arrays=meta["from_arrays"],
        mentioned=tuple(meta["mentioned"]),
        training=ModelFrame(
            axis, ids, trials.time, trials.length, inputs, outputs, inserted, cells
        ),
        trials=trials,
        functions=functions,
    )
    index = decode_index(meta["rows"]["index"], get)
    return encoder, Dataset(trials, ids, labels, tuple(meta["notes"]), index, cells)


def _check_shapes(frame: ModelFrame, dataset: Dataset) -> None:
    trials, cells = dataset.trials, dataset.cells
    count, width = trials.response.shape
    raw = [item.values for item in (*frame.inputs.values(), *frame.outputs.values())]
    vectors = [trials.length, dataset.ids, *(labels.codes for labels in dataset.labels.values())]
    if not (
        trials.time.shape in ((1, width), (count, width))
        and all(array.shape in ((count, 1), (count, width)) for array in (*trials.columns, *raw))
        and all(vector.shape == (count,) for vector in vectors)
        and len(dataset.index) == (count * width if cells is None else len(cells))
        and (cells is None or cells.max() < count * width)
    ):
        raise ValueError("the arrays' shapes disagree")
