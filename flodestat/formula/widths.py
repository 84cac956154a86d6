"""How wide a design will be, found from its formula before anything is built."""

from __future__ import annotations

import ast
import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from flodestat.formula.parsing import MAX_COLUMNS, Expression, Formula


def check_width(count: int, widest: str = "") -> None:
    """Refuse a design with too many columns, naming its widest term if there is one."""
    if count > MAX_COLUMNS:
        culprit = f" Its widest term is {widest!r}." if widest else ""
        raise ValueError(
            f"The design has {count:,} or more columns, and the limit is {MAX_COLUMNS}.{culprit} "
            "Merge levels or drop terms; a label such as the subject belongs in `groups=`, and "
            "numbers should not be stored as categories."
        )


def fewest_curves(
    formula: Formula, scope: Mapping[str, Any], curves: Collection[str], levels: Mapping[str, int]
) -> int:
    """Return the fewest columns that vary in time, given the inputs that do, and their levels."""

    def width(factor: Expression) -> int:
        if factor.subject and factor.subject in levels:
            return max(levels[factor.subject] - 1, 1)
        return 1 if factor.plain else _basis_size(factor, scope)

    widths = {factor: width(factor) for factor in formula.factors}
    sizes = {term: math.prod(map(widths.__getitem__, term)) for term in formula.terms}
    check_width(sum(sizes.values()), ":".join(f.name for f in max(sizes, key=sizes.__getitem__)))
    varying = {f for f in widths if any(name in curves for _, name in f.columns)}
    return sum(size for term, size in sizes.items() if varying.intersection(term))


def _basis_size(factor: Expression, scope: Mapping[str, Any]) -> int:
    """Return the size that one of patsy's spline bases is asked for, if the factor is one.

    Those take memory in its square even for a single row, so one inside another call is checked
    too.
    """
    tree, size = ast.parse(factor.inner.strip(), mode="eval").body, 1
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if getattr(call.func, "id", getattr(call.func, "attr", "")) not in ("bs", "cr", "cc"):
            continue
        named = [word.value for word in call.keywords if word.arg in ("df", "knots", "degree")]
        for argument in (*call.args[1:4], *named):
            asked = 1
            with contextlib.suppress(Exception):  # evaluating the whole will say what is wrong
                value = eval(ast.unparse(argument), {"np": np, **scope})
                asked = len(value) - 1 if np.ndim(value) else int(value)
            check_width(asked, factor.name)
            size = max(size, asked) if call is tree else size
    return size
