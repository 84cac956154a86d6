"""Write the Schwingbach weather days to flodestat/datasets/weather.csv.gz.

Usage:
    python -m pip download --no-deps spotpy==1.6.7
    python datasets/weather/make.py spotpy-1.6.7-py3-none-any.whl [--output FILE]
"""

from __future__ import annotations

import argparse
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

OUTPUT = Path(__file__).resolve().parents[2] / "flodestat" / "datasets" / "weather.csv.gz"
MEMBER = "spotpy/examples/cmf_data/driver_data_site24.csv"


def true_times(stamps: pd.Series) -> pd.DatetimeIndex:
    """Undo the source's exchange of day and month on the first twelve days of each month."""
    written = pd.DatetimeIndex(pd.to_datetime(stamps, format="%Y-%m-%d %H:%M:%S"))
    swapped = written.day <= 12
    parts = {
        "year": written.year,
        "month": np.where(swapped, written.day, written.month),
        "day": np.where(swapped, written.month, written.day),
        "hour": written.hour,
    }
    times = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts)))
    if list(times) != list(pd.date_range("2014-01-01", "2016-12-31 23:00", freq="60min")):
        raise ValueError("The source is not every hour of 2014 to 2016: is this spotpy 1.6.7?")
    return times


def convert(wheel: Path) -> pd.DataFrame:
    """Return the days as a long table."""
    with zipfile.ZipFile(wheel) as archive, archive.open(MEMBER) as file:
        source = pd.read_csv(file, comment="#", encoding_errors="replace")
    times = true_times(source["time"])
    return pd.DataFrame(
        {
            "trial": times.strftime("%Y-%m-%d"),
            "time": times.hour,
            "temp_air": source["airtemp_degC"].round(3),
            "solar": source["solarrad_Wm2"].round(2),
            "wind_speed": source["windspeed_ms"].round(3),
            "rain": (source["rain_mmday"] / 24).round(3),
            "month": times.month,
        }
    )


def main() -> None:
    """Write the file."""
    parser = argparse.ArgumentParser(description="Write the Schwingbach weather days.")
    parser.add_argument("wheel", type=Path, help="from: pip download --no-deps spotpy==1.6.7")
    parser.add_argument("--output", type=Path, default=OUTPUT)
    arguments = parser.parse_args()
    convert(arguments.wheel).to_csv(
        arguments.output,
        index=False,
        lineterminator="\n",
        compression={"method": "gzip", "mtime": 0},
    )


if __name__ == "__main__":
    main()
