"""From the text of a file's cells to numbers, truth values, times and labels.

A column is a Series of text, indexed by line number. pandas is not left to guess its numbers: it
takes one decimal mark for a file, and with a thousands mark it reads ``1,5`` as 15.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import MISSING_TEXT


def _number(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} \u00a0\u202f'\u2019]\d{{3}})+"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+\u2212]?(?:(?:{digits})(?:e[-+\u2212]?\d+)?|inf|infinity)", re.I | re.A)


#: Numbers by their decimal mark. The other mark, or a space, may group thousands.
_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_PLAIN = {
    decimal: str.maketrans(
        {decimal: ".", "\u2212": "-"} | dict.fromkeys(f"{group} \u00a0\u202f'\u2019")
    )
    for decimal, group in (".,", ",.")
}
_INTEGER = re.compile(r"[-+]?\d{1,40}", re.A)


def tidy(rows: pd.DataFrame, na_values: Any) -> dict[str, pd.Series]:
    """Return the columns that have a name or a value: stripped, and None where missing."""
    missing = set(map(str, na_values if pd.api.types.is_list_like(na_values) else [na_values]))
    columns = {}
    for i, (name, column) in enumerate(rows.items()):
        codes, distinct = pd.factorize(column.to_numpy())
        texts = map(str.strip, distinct)
        known = [None if t.lower() in MISSING_TEXT or t in missing else t for t in texts]
        if name or any(known):
            name = name or f"Unnamed: {i}"
            columns[name] = pd.Series(np.array(known, object)[codes], rows.index, object, name)
    return columns


def place(cells: pd.Series, text: str) -> str:
    """Say where a text first occurs in a column."""
    return f"{text!r} in column {cells.name!r}, line {(cells == text).idxmax()}"


def _marks(cells: pd.Series) -> dict[str, str]:
    """Return an example of each reading of the column's numbers.

    The keys are "." and "," for numbers that only one decimal mark explains, and "?." and
    "?," for those like 1.234 and 1,234, which both do.
    """
    found: dict[str, str] = {}
    for text in filter(None, cells.unique()):
        for mark, other in (".,", ",."):
            if mark in text and mark not in found and _NUMBERS[mark].fullmatch(text):
                found.setdefault(f"?{mark}" if _NUMBERS[other].fullmatch(text) else mark, text)
    return found


def choose_decimals(columns: Mapping[str, pd.Series], sep: str, decimal: str | None) -> list[str]:
    """Return each column's decimal mark: as given, from its own numbers, or from the others'."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be "." or ",", not {decimal!r}.')
    if decimal:
        return [decimal] * len(columns)
    evidence = [_marks(column) for column in columns.values()]
    certain = {mark for found in evidence for mark in found if mark in ".,"}
    chosen = []
    for column, found in zip(columns.values(), evidence, strict=True):
        own = [mark for mark in ".," if mark in found]
        if len(own) == 2:
            raise ValueError(
                f"The file mixes decimal marks: {place(column, found['.'])}, and "
                f"{place(column, found[','])}. Use one throughout."
            )
        if own or len(certain) == 1:
            chosen.append(own[0] if own else next(iter(certain)))
        elif "?," in found or ("?." in found and sep == ";"):
            raise ValueError(
                f"The mark in {place(column, found.get('?,') or found['?.'])} may start the "
                'decimals or group the thousands. Pass decimal="," or decimal="." to say which '
                "mark starts the decimals."
            )
        else:
            chosen.append(".")
    return chosen


def convert(cells: pd.Series, decimal: str, identifier: bool) -> tuple[Any, str | None]:
    """Return a column's values and, if it is mostly numbers, the first text that is not."""
    codes, texts = pd.factorize(cells.to_numpy())
    complete = codes.min() >= 0
    if len(texts) and all(text.lower() in ("true", "false") for text in texts):
        truth = pd.array(
            [text.lower() == "true" for text in texts], bool if complete else "boolean"
        )
        return truth.take(codes, allow_fill=not complete), None
    if complete and all(map(_INTEGER.fullmatch, texts)):
        return pd.Series(list(map(int, texts))).to_numpy()[codes], None
    words = [text for text in texts if not _NUMBERS[decimal].fullmatch(text)]
    if not words:
        values = [float(text.translate(_PLAIN[decimal])) for text in texts]
        # As ids, 1.1 and 1.10 are two trials, though 1 and 1.0 are one.
        fractions = [value for value in values if identifier and not value.is_integer()]
        if len(set(fractions)) == len(fractions):
            return np.append(values, np.nan)[codes], None
    return cells.to_numpy(), words[0] if 0 < 2 * cells.isin(words).sum() <= cells.count() else None


def clock_times(cells: pd.Series, stray: str | None) -> Any:
    """Return times written as 0:01:02.5 or as ISO dates; refuse others, naming any `stray`."""
    codes, distinct = pd.factorize(cells.to_numpy())
    texts = [text.replace(",", ".") for text in distinct]
    with contextlib.suppress(ValueError, OverflowError):
        if all(re.fullmatch(r"(\d+ days? )?\d+:\d\d:\d\d(\.\d+)?", text) for text in texts):
            return pd.to_timedelta(texts).take(codes)
        if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
            return pd.to_datetime(texts, format="ISO8601").take(codes)
    text = stray or max(distinct, key=lambda text: not text.isdigit())
    raise ValueError(
        f"{place(cells, text)} is not a time. Write times as plain numbers, as h:mm:ss or as "
        "ISO dates, and delete any line of units under the header."
    )
