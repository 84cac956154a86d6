"""Checks on the plain arguments of public functions."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(
        f"{name}={value!r} is not known. {suggestion(value, options)}"
        f"Use one of {', '.join(map(repr, options))}."
    )


def suggestion(value: Any, options: Collection[str]) -> str:
    """Return a sentence naming the nearest option, if one is near."""
    near = difflib.get_close_matches(str(value), list(options), n=1)
    return f"Did you mean {near[0]!r}? " if near else ""


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` if it is an integer in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name}={value} is outside the supported range: it must be {limit}.")
    return int(value)


def positive(name: str, value: Any, most: float = math.inf) -> float:
    """Return `value` if it is a finite number above 0 and no more than `most`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not (0 < float(value) <= most and math.isfinite(value)):
        limit = "finite" if most == math.inf else f"at most {most:g}"
        raise ValueError(f"{name}={value} is not valid: it must be above 0 and {limit}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def significance(alpha: Any) -> float:
    """Return a significance level, which is easily mistaken for the buffering parameter."""
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha={alpha!r} is not a significance level: use a number between 0 and 1, such as "
            "0.05 for 95%. To set the buffering parameter, use fit(fixed_alpha=...)."
        )
    return float(alpha)
