"""From the text of a file's cells to numbers, truth values, times and labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import MISSING_TEXT
from flodestat.numerics.trials import Array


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


@dataclass(frozen=True)
class Cells:
    """A column of a file, as its distinct texts (None if missing) and each row's code."""

    name: str
    texts: list[str | None]
    codes: Array
    lines: Sequence[int]

    @classmethod
    def of(
        cls, name: str, cells: Iterable[str], lines: Sequence[int], missing: Collection[str]
    ) -> Cells:
        """Collect a column's cells; `missing` lists further texts that mean no value."""
        codes, distinct = pd.factorize(np.fromiter(cells, object))
        texts = [text.strip() for text in distinct]
        known = [None if t.lower() in MISSING_TEXT or t in missing else t for t in texts]
        return cls(name, known, codes, lines)

    def place(self, text: str) -> str:
        """Say where a text first occurs."""
        line = self.lines[int(np.argmax(self.codes == self.texts.index(text)))]
        return f"{text!r} in column {self.name!r}, line {line}"

    def marks(self) -> dict[str, str]:
        """Return an example of each reading of the column's numbers.

        The keys are "." and "," for numbers that only one decimal mark explains, and "?." and
        "?," for those like 1.234 and 1,234, which both do.
        """
        found: dict[str, str] = {}
        for text in filter(None, self.texts):
            for mark, other in (".,", ",."):
                if mark in text and mark not in found and _NUMBERS[mark].fullmatch(text):
                    found.setdefault(f"?{mark}" if _NUMBERS[other].fullmatch(text) else mark, text)
        return found

    def convert(self, decimal: str, identifier: bool) -> tuple[Any, str | None]:
        """Return the column's values and, if it is mostly numbers, the first text that is not."""
        pattern, plain = _NUMBERS[decimal], _PLAIN[decimal]
        present = [text for text in self.texts if text is not None]
        values: list[Any]
        if present and all(text.lower() in ("true", "false") for text in present):
            values = [text and text.lower() == "true" for text in self.texts]
            return pd.array(values, "boolean" if None in values else bool).take(self.codes), None
        if len(present) == len(self.texts) and all(map(_INTEGER.fullmatch, present)):
            values = [int(text) for text in present]
        else:
            values = [
                np.nan if t is None else float(t.translate(plain)) if pattern.fullmatch(t) else t
                for t in self.texts
            ]
        words = np.array([isinstance(value, str) for value in values])
        # As ids, 1.1 and 1.10 are two trials, though 1 and 1.0 are one.
        fractions = {
            text: value
            for text, value in zip(self.texts, values, strict=True)
            if identifier and isinstance(value, float) and not value.is_integer()
        }
        if not words.any() and len(set(fractions.values())) == len(fractions):
            return pd.Series(values).to_numpy()[self.codes], None
        filled = np.array([text is not None for text in self.texts])[self.codes].sum()
        stray = values[words.argmax()] if 0 < 2 * words[self.codes].sum() <= filled else None
        return np.array(self.texts, object)[self.codes], stray


def choose_decimals(columns: Sequence[Cells], sep: str) -> list[str]:
    """Return each column's decimal mark: from its own numbers, or else from the other columns'."""
    evidence = [column.marks() for column in columns]
    certain = {mark for found in evidence for mark in found if mark in ".,"}
    chosen = []
    for column, found in zip(columns, evidence, strict=True):
        own = [mark for mark in ".," if mark in found]
        if len(own) == 2:
            raise ValueError(
                f"The file mixes decimal marks: {column.place(found['.'])}, and "
                f"{column.place(found[','])}. Use one throughout."
            )
        if own or len(certain) == 1:
            chosen.append(own[0] if own else next(iter(certain)))
        elif "?," in found or ("?." in found and sep == ";"):
            raise ValueError(
                f"The mark in {column.place(found.get('?,') or found['?.'])} may start the "
                'decimals or group the thousands. Pass decimal="," or decimal="." to say which '
                "mark starts the decimals."
            )
        else:
            chosen.append(".")
    return chosen


def clock_times(cells: Cells) -> Any:
    """Return times written as 0:01:02.5 or as ISO dates, or None if they are anything else."""
    texts = [(text or "").replace(",", ".") for text in cells.texts]
    try:
        if all(re.fullmatch(r"(\d+ days? )?\d+:\d\d:\d\d(\.\d+)?", text) for text in texts):
            return pd.to_timedelta(texts).take(cells.codes)
        if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
            return pd.to_datetime(texts, format="ISO8601").take(cells.codes)
    except (ValueError, OverflowError):
        pass
    return None
