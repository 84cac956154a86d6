"""Reading a long table from a text file, as labs and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import itertools
import os
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from flodestat.files.cells import Cells, choose_decimals, clock_times
from flodestat.files.decoding import read_text
from flodestat.frames.cleaning import listing, not_a_column
from flodestat.frames.frame import FunctionalDataFrame

SEPARATORS = (",", ";", "\t", "|", " ")

#: The header must be among this many lines at the top of the file.
HEADER_LINES = 1000


def read_csv(
    path: str | os.PathLike[str] | IO[Any],
    trial: str | Sequence[str] = "trial",
    time: str = "time",
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    na_values: str | Collection[Any] = (),
    units: Mapping[str, str] | None = None,
) -> FunctionalDataFrame:
    r"""Read a file with one row for each trial and time.

    The encoding, the separator and the decimal mark are found from the file, and an error says
    which to give if the file leaves one open. Title lines above the header, empty rows and columns,
    and spaces around cells are skipped.

    Parameters
    ----------
    path : path or open file
        It may be compressed with gzip.
    trial : str or list of str
        The column that identifies a trial, or the columns that do so together.
    time : str
        The column of times: numbers, ``h:mm:ss`` or ISO dates. The header is the first line that
        has the `trial` and `time` names, in any letter case; the result spells them as given here.
    encoding : str, optional
        Such as ``"cp1251"``. UTF-8, UTF-16 and Western European Windows files need none.
    sep : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark.
    na_values : list, optional
        Cells that mean a missing value, besides empty ones, ``NA``, ``NaN``, ``N/A``, ``#N/A``
        and ``NULL``.
    units : dict, optional
        Units by column, for the labels of plots.

    Returns
    -------
    FunctionalDataFrame

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("Mouse 7\nTrial;Time;paw\n1;0;2,5\n1;0,5;3\n2;0;NA\n2;0,5;4,25\n")
    >>> read_csv(file)["paw"].to_numpy()
    array([[2.5 , 3.  ],
           [ nan, 4.25]])
    """
    keys: list[Any] = [*trial, time] if isinstance(trial, list | tuple) else [trial, time]
    if not all(isinstance(key, str) for key in keys):
        raise TypeError("`trial` and `time` must be names of columns in the file's header.")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f'`sep` must be one character, such as ";" or "\\t"; got {sep!r}.')
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be "." or ",", not {decimal!r}.')
    missing = set(map(str, na_values if pd.api.types.is_list_like(na_values) else [na_values]))
    # An accent typed as a character of its own must not make a second trial or level.
    text = unicodedata.normalize("NFC", read_text(path, encoding, keys))
    skip, sep = _find_header(text, keys, [sep] if sep else SEPARATORS)
    header, rows, lines = _read_rows(text, skip, sep)
    columns = _collect(_spell(header, keys), rows, lines, missing)
    del text, rows
    marks = [decimal] * len(columns) if decimal else choose_decimals(columns, sep)

    values, strays = {}, {}
    for cells, mark in zip(columns, marks, strict=True):
        if cells.name in keys and None in cells.texts:
            row = np.argmax(cells.codes == cells.texts.index(None))
            raise ValueError(
                f"Line {lines[row]} has no {cells.name!r}. Fill it in, or delete the line if it "
                "is a note or a total."
            )
        values[cells.name], strays[cells.name] = cells.convert(mark, cells.name in keys[:-1])
        if cells.name == time and values[time].dtype == object:
            values[time] = _times(cells, strays[time])
    frame = pd.DataFrame(values)
    for cells in columns:  # a label such as "103b" among numbers is no mistake, but a sample is
        stray = strays[cells.name]
        if stray and frame.groupby(keys[:-1])[cells.name].nunique().max() > 1:
            raise _not_a_number(cells, stray)
    return FunctionalDataFrame(frame, trial, time, units=units)


def _not_a_number(cells: Cells, text: str) -> ValueError:
    return ValueError(
        f"{cells.place(text)} is not a number. Correct it; if it marks a missing value, pass "
        f"na_values=[{text!r}]; if the decimal mark is the trouble, check `decimal=`."
    )


def _times(cells: Cells, stray: str | None) -> Any:
    times = clock_times(cells)
    if times is None:
        text = stray or max(filter(None, cells.texts), key=lambda text: not text.isdigit())
        raise ValueError(
            f"{cells.place(text)} is not a time. Write times as plain numbers, as h:mm:ss or as "
            "ISO dates, and delete any line of units under the header."
        )
    return times


def _reader(lines: Any, sep: str) -> Any:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _fold(name: str) -> str:
    return " ".join(name.split()).casefold()


def _find_header(text: str, keys: list[Any], separators: Sequence[str]) -> tuple[int, str]:
    """Return the number of lines above the header, and the separator."""
    top = text.split("\n", HEADER_LINES)[:HEADER_LINES]
    if not text.strip():
        raise ValueError("The file is empty. Check the path, or export the data again.")
    wanted = {_fold(key) for key in keys}

    def split(number: int, sep: str) -> list[str]:
        """Return the cells of the row that starts on a line: a quoted one may hold a line break."""
        try:
            return next(_reader((f"{line}\n" for line in top[number : number + 10]), sep), [])
        except csv.Error:
            return []

    found = [
        (number, sep)
        for number, line in enumerate(top)
        if '"' in line or _fold(keys[-1]) in _fold(line)
        for sep in separators
        if wanted <= set(map(_fold, split(number, sep)))
    ]
    # A title can have the words "trial" and "time" too, but then a real header follows it.
    found = [(number, sep) for number, sep in found if sep != " "] or found
    for number, sep in found:
        following = next((i for i in range(number + 1, len(top)) if top[i].strip(" \t,;")), None)
        if (following, sep) not in found:
            return number, sep
    header = max((split(i, sep) for i in range(20) for sep in separators[:4]), key=len)
    header = [name.strip() for name in header]
    absent = next((key for key in keys if _fold(key) not in map(_fold, header)), keys[0])
    raise ValueError(
        f"No line of the file is a header with {listing(keys)}: {not_a_column(absent, header)} "
        "Name the columns with `trial=` and `time=`, or the separator with `sep=`. For one row "
        "a trial, use FunctionalDataFrame.from_wide."
    )


def _read_rows(text: str, skip: int, sep: str) -> tuple[list[str], list[list[str]], list[int]]:
    """Return the header, the rows of data cut or padded to its width, and their line numbers."""
    stream = io.StringIO(text)
    reader = _reader(itertools.islice(stream, skip, None), sep)
    rows, lines = [], []
    try:
        first = next(reader)
        header = [" ".join(name.split("\n")).strip() for name in first]
        width, end = len(header), skip + reader.line_num
        for row in reader:
            line, end = end + 1, skip + reader.line_num
            if end > line and any(cell.count(sep) >= width - 1 for cell in row):
                raise csv.Error("a quotation mark is not closed")
            if row == first or not "".join(row).strip():  # files joined end to end repeat it
                continue
            if row[0].startswith("#") and len(row) < width:
                continue
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise ValueError(
                        f"Line {line} has {len(row)} cells, but the header has {width}. Name "
                        f"every column, and put quotes around cells that contain {sep!r}."
                    )
                row = (row + [""] * width)[:width]
            rows.append(row)
            lines.append(line)
    except csv.Error as error:
        after = lines[-1] if lines else skip + 1
        raise ValueError(
            f"The file cannot be read after line {after} ({error}). Check its quotation marks."
        ) from None
    if not rows:
        raise ValueError("The file is empty below its header. Export the data again.")
    return header, rows, lines


def _spell(header: list[str], keys: list[Any]) -> list[str]:
    """Return the header with the trial and time columns spelt as the caller spells them."""
    header = list(header)
    for key in keys:
        matches = [i for i, name in enumerate(header) if _fold(name) == _fold(key)]
        if key not in header:
            for i in matches:
                header[i] = key
    repeated = [name for name in dict.fromkeys(header) if name and header.count(name) > 1]
    if repeated:
        raise ValueError(
            f"The header has duplicate column names: {listing(repeated)}. Rename them."
        )
    return header


def _collect(
    header: list[str], rows: list[list[str]], lines: list[int], missing: Collection[str]
) -> list[Cells]:
    """Return the columns that have a name or a value."""
    columns = (
        Cells.of(name or f"Unnamed: {i}", (row[i] for row in rows), lines, missing)
        for i, name in enumerate(header)
    )
    return [cells for name, cells in zip(header, columns, strict=True) if name or any(cells.texts)]
