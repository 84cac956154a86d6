"""The saved-fit format.

A file is a zip archive. ``fit.json`` holds ``format``, ``version``, ``written_by``, the table's
description under ``data`` (see `flodestat.data`), and the fit under ``fit``. Wherever the JSON
has ``{"array": name}``, the value is the member ``name.npy``, which is never a pickle.

`_FIELDS` is the list of what version 1 holds. The names are those of the records' attributes,
so a change to a record needs a new version, and an entry in `_MIGRATIONS` that brings the JSON
of the version before up to date. The terms' rotations are stored because eigenvectors differ
between machines.
"""

from __future__ import annotations

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from flodestat._version import __version__
from flodestat.estimation.design import Design
from flodestat.estimation.dynamics import KINDS, Dynamics
from flodestat.estimation.estimate import Estimate, History
from flodestat.estimation.fit import Settings
from flodestat.estimation.scaling import Scaling
from flodestat.estimation.terms import Curve, Surface
from flodestat.formula import from_state, to_state
from flodestat.inference.uncertainty import Uncertainty
from flodestat.numerics.trials import Array
from flodestat.results.specification import Options, Record, Specification

FORMAT = "flodestat fit"
VERSION = 1

_FIELDS: dict[type, str] = {
    Record: "spec options scaling estimate uncertainty notes remarks",
    Specification: "model design offsets initial shrinkage",
    Design: "dynamics terms effects step levels",
    Curve: "n_basis rotation penalties",
    Surface: "n_basis rotation penalties pairs max_lag",
    Options: "method cov_type settings",
    Settings: "weighting start fixed maxiter tol",
    Scaling: "origin span response_centre response_spread centres spreads unity indicators",
    Estimate: "weighting coef history converged rates_estimated dof other_rates gain per_trial",
    History: "deviance scale rates effect_weights term_weights",
    Uncertainty: "sampling smoothing bias df clusters edf relief tests",
}
_RECORDS = {kind.__name__: kind for kind in _FIELDS}
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    NotImplementedError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _NewerVersionError(Exception):
    pass


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a record beside `path`, then move it into place."""
    table, data = to_state(record.spec.schema, record.spec.dataset)
    arrays = {f"data/{name}": values for name, values in data.items()}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "data": table,
        "fit": _encode(record, arrays),
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: create its folder first.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as stream:
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("fit.json", json.dumps(document, indent=1))
                for name, values in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, values, allow_pickle=False)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Record:
    """Read a record, of this or any earlier version."""
    with open(Path(path).expanduser(), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _read(archive)
        except _NewerVersionError as error:
            raise ValueError(f"{str(path)!r} {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{str(path)!r} is not a fit saved by flodestat, or is truncated or damaged "
                f"({error}). Restore it from a copy, or fit and save again."
            ) from error


def _read(archive: zipfile.ZipFile) -> Record:
    document = json.loads(archive.read("fit.json"))
    if document["format"] != FORMAT:
        raise ValueError("unknown format")
    if document["version"] > VERSION:
        raise _NewerVersionError(
            f"has format version {document['version']}, from a newer flodestat; this one reads up "
            f"to version {VERSION}. Upgrade flodestat to open it."
        )
    for version in range(document["version"], VERSION):
        document = _MIGRATIONS[version](document)
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    data = {name[5:]: values for name, values in arrays.items() if name.startswith("data/")}
    schema, dataset = from_state(document["data"], data)
    return _decode(document["fit"], arrays, {"schema": schema, "dataset": dataset})


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if type(value) in _FIELDS:
        names = _FIELDS[type(value)].split()
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"record": type(value).__name__, **fields}
    if isinstance(value, Dynamics):
        return {"dynamics": value.key}
    if isinstance(value, np.ndarray):
        name = f"fit/{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Array], table: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays, table) for item in value)
    if not isinstance(value, dict):
        return value
    if "record" not in value:
        return arrays[value["array"]] if "array" in value else KINDS[value["dynamics"]]
    kind = _RECORDS[value["record"]]
    fields = {name: _decode(value[name], arrays, table) for name in _FIELDS[kind].split()}
    return kind(**fields, **(table if kind is Specification else {}))
