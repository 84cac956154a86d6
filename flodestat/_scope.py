"""The namespace in which a formula finds its functions."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any


def caller_scope() -> Mapping[str, Any]:
    """Return the names visible where the user called into this package."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)
