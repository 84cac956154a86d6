"""Save a tiny fit of made-up data for each kind of trial id.

The files beside this one were written by it under pandas 2.0.3 and flodestat 0.1, in version 1 of
the format. The tests import it to make the same ids and data under the installed pandas.
"""

import datetime
import decimal
import json
import uuid
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import flodestat as fs

DAYS = pd.date_range("2024-03-29", periods=4)
FREQUENCIES = {
    "years": pd.offsets.YearEnd(),
    "fiscal_years": pd.offsets.YearEnd(2, month=6),
    "quarters": "Q-MAR",
    "months": "M",
    "weeks": "W",
    "days": "D",
    "hours": "3h",
    "minutes": "min",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}
PERIODS = {name: pd.period_range(DAYS[0], periods=4, freq=f) for name, f in FREQUENCIES.items()}
IDS = {
    **{f"period_{name}": periods for name, periods in PERIODS.items()},
    "period_categories": pd.CategoricalIndex(PERIODS["years"]),
    "pairs": pd.MultiIndex.from_arrays([list("aabb"), PERIODS["hours"]]),
    "tuples": pd.Index([("a", year) for year in PERIODS["years"]], tupleize_cols=False),
    "integers": pd.Index([1, 2, 3, 5]),
    "nullable": pd.Index(range(4), dtype="Int64"),
    "huge": pd.Index([10**30 + i for i in range(4)]),
    "floats": pd.Index([0.1, 0.5, 1, 2]),
    "text": pd.Index(["1", "a", "nan", "é"]),
    "string": pd.Index(list("abcd"), dtype="string"),
    "arrow": pd.Index(list("abcd"), dtype="string[pyarrow]"),
    "categories": pd.CategoricalIndex(list("dcba"), list("edcba"), ordered=True),
    "mixed": pd.Index([1, 2.5, "a", "b"]),
    "bytes": pd.Index([b"a", b"b", b"c", b"d"]),
    "decimals": pd.Index([decimal.Decimal(i) / 10 for i in range(4)]),
    "uuids": pd.Index([uuid.UUID(int=i) for i in range(4)]),
    "naive": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-5.5))),
    "dates": pd.Index(DAYS.date),
    "times": pd.Index([datetime.time(hour) for hour in range(4)]),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 4),
    "date_intervals": pd.interval_range(DAYS[0], periods=4),
}
FACTORS = ["categories", "date_intervals", "period_years", "zoned"]


def table(ids):
    """Return four trials, whose ids are also the rows' index and the levels of a factor."""
    row = np.arange(20)
    x = np.sin(row**2)
    frame = pd.DataFrame({"time": row % 5, "x": x, "y": 2 * x + row // 10 + np.cos(row**3) / 4})
    frame["side"], frame["kind"] = row // 10, ids.get_level_values(-1)[row // 10]
    if ids.nlevels > 1:
        frame["mouse"] = ids.get_level_values(0).repeat(5)
    return frame.assign(trial=ids.get_level_values(-1).repeat(5)).set_axis(ids.repeat(5))


def fit(ids, term="side"):
    trial = ["mouse", "trial"] if ids.nlevels > 1 else "trial"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        formula = f"y ~ const(1) + const(x) + const({term})"
        return fs.fconc(formula, table(ids), trial=trial, random_effects=False).fit()


if __name__ == "__main__":
    expected = Path(__file__).with_name("predicted.json")
    if expected.exists():
        raise SystemExit("The files exist, and files of a released version never change.")
    for name, ids in IDS.items():
        fit(ids).save(expected.with_name(f"{name}.flodestat"))
    for name in FACTORS:
        fit(IDS[name], "C(kind)").save(expected.with_name(f"factor_{name}.flodestat"))
    predicted = fit(IDS["integers"]).predict(table(IDS["integers"]).assign(x=lambda f: f.x + 1))
    expected.write_text(json.dumps(predicted.tolist()) + "\n")
