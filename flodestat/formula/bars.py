"""Random terms as lme4 writes them, such as ``(1 + x | subject)``, in text with placeholders."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

_TOKENS = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\|\|?|[()]""")


@dataclass(frozen=True)
class Bar:
    """What differs between the levels of one grouping.

    Attributes
    ----------
    columns : tuple of str
        The columns whose combinations are the levels.
    terms : tuple of (str, bool)
        The name of each term, "" for the intercept, and whether it differs only by a constant.
    """

    columns: tuple[str, ...]
    terms: tuple[tuple[str, bool], ...]


def without_bars(code: str) -> tuple[str, list[tuple[str, str]]]:
    """Return a formula without its random terms, and the two sides of each."""
    found, depth, opened, bar, kept, position = [], 0, 0, None, "", 0
    for token in _TOKENS.finditer(code):
        depth += (token[0] == "(") - (token[0] == ")")
        if token[0] == "(" and depth == 1:
            opened, bar = token.start(), None
        elif token[0].startswith("|") and depth == 1:
            bar = token
        elif token[0] == ")" and depth == 0 and bar is not None:
            before, after = code[position:opened].rstrip(), code[token.end() :].lstrip()
            if before[-1:] in ("+", "~") and "~" in code[:opened] and after[:1] in ("", "+", "-"):
                found.append((code[opened + 1 : bar.start()], code[bar.end() : token.start()]))
                kept += before[:-1] if before.endswith("+") else f"{before} 1"
                position = token.end()
    return kept + code[position:], found


def nested(code: str) -> Iterator[list[str]]:
    """Yield the factors of each grouping that a right-hand side means: two for ``g/h``."""
    factors: list[str] = []
    for part in code.split("/"):
        factors = [*factors, *(factor.strip() for factor in part.split(":"))]
        yield factors
