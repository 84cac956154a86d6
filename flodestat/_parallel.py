"""Run independent tasks through joblib, with a progress bar if they take long."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 1.0


def _watched() -> bool:
    """Tell whether standard error is a terminal or a notebook's cell, rather than a log."""
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return notebook or getattr(sys.stderr, "isatty", bool)()


def run_tasks(
    function: Callable[[Any], T],
    tasks: Sequence[Any],
    n_jobs: int | None,
    description: str,
    sizes: Sequence[int] | None = None,
) -> list[T]:
    """Return ``function(task)`` for each task, in order. `sizes` count the work in each."""
    from joblib import Parallel, delayed  # here, so that a plain fit does not wait for them
    from joblib.parallel import get_active_backend
    from tqdm import tqdm

    sizes = sizes or [1] * len(tasks)
    backend = get_active_backend()[0]
    streams = getattr(backend, "supports_return_generator", False)
    # Inside a worker, many bars would overwrite each other.
    quiet = {"disable": True} if backend.nesting_level or not _watched() else {}
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    results = []
    with tqdm(
        total=sum(sizes), desc=description, delay=_QUIET_SECONDS, leave=False, **quiet
    ) as bar:
        for size, result in zip(sizes, parallel(map(delayed(function), tasks)), strict=True):
            results.append(result)
            bar.update(size)
    return results
