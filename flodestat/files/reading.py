"""Reading a long table from a text file, as labs and spreadsheets save it."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from flodestat.files.cells import choose_decimals, clock_times, convert, not_a_number, place, tidy
from flodestat.files.decoding import read_text
from flodestat.files.sniffing import find_header, read_rows, spell
from flodestat.frames.frame import FunctionalDataFrame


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
    and spaces around cells are skipped. For a file that is not yet cut into trials, use
    `read_recording`.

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
        Such as ``"cp1251"``. UTF-8 and UTF-16 files need none. Others are read as Western
        European, with a warning or an error if their letters leave that in doubt.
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
    text = read_text(path, encoding, keys)
    skip, sep = find_header(text, keys, sep)
    rows = read_rows(text, skip, sep)
    rows.columns = spell(list(rows.columns), keys)
    columns = tidy(rows, na_values)
    del text, rows
    marks = choose_decimals(columns, sep, decimal)

    values, strays = {}, {}
    for (name, cells), mark in zip(columns.items(), marks, strict=True):
        if name in keys and cells.hasnans:
            raise ValueError(
                f"Line {cells.isna().idxmax()} has no {name!r}. Fill it in, or delete the line if "
                "it is a note or a total."
            )
        values[name], strays[name] = convert(cells, mark, na_values, name in keys[:-1])
        if name == time and values[time].dtype == object:
            values[time] = clock_times(cells)
            if values[time] is None:
                text = strays[time] or max(cells.unique(), key=lambda text: not text.isdigit())
                raise ValueError(
                    f"{place(cells, text)} is not a time. Write times as plain numbers, as h:mm:ss "
                    "or as ISO dates, all with a time zone or all without. If it is a line of "
                    "units, delete it, or pass the result of read_recording to FunctionalDataFrame."
                )
    frame = pd.DataFrame(values)
    for name, stray in strays.items():
        # A label such as "103b" among numbers is no mistake, but a sample is.
        if stray and frame.groupby(keys[:-1])[name].nunique().max() > 1:
            raise not_a_number(columns[name], stray)
    return FunctionalDataFrame(frame, trial, time, units=units)
