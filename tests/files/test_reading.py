import csv
import gzip
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flodestat.files.reading import read_csv
from flodestat.frames.frame import FunctionalDataFrame

SAMPLES = Path(__file__).with_name("samples")
CLEAN = (
    "trial,time,paw,EMG µV,mouse\n"
    "1,0,1234.5,0.25,Jörg\n"
    "1,0.5,-2.125,,Jörg\n"
    "2,0,3,1e-3,Zoé\n"
    "2,0.5,4.75,2,Zoé\n"
)
EXPECTED = pd.DataFrame(
    {
        "trial": [1, 1, 2, 2],
        "time": [0, 0.5, 0, 0.5],
        "paw": [1234.5, -2.125, 3, 4.75],
        "EMG µV": [0.25, np.nan, 0.001, 2],
        "mouse": ["Jörg", "Jörg", "Zoé", "Zoé"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": GERMAN.replace("1234", "1.234"),
    "titles": 'Gait, "day 1\nExported by trial, time\n\nsep=,\n' + CLEAN,
    "title with both names": "trial,time\n" + CLEAN,
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,,,\n\n"),
    "spare separators on one row": CLEAN.replace("2,Zoé", "2,Zoé,,"),
    "a decimal mark for each column": GERMAN.replace(";0,5;", ";0.5;"),
    "spaces": CLEAN.replace(",", " , "),
    "letter case": CLEAN.replace("trial,time", "Trial,TIME"),
    "joined files": CLEAN.replace("2,0,3", "trial,time,paw,EMG µV,mouse\n# day 2\n2,0,3"),
    "clock times": CLEAN.replace(",0,", ",0:00:00,").replace(",0.5,", ",0:00:00.5,"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ("NA", "NaN", "#N/A")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
}


def read(content, **options):
    raw = content.encode() if isinstance(content, str) else content
    return read_csv(io.BytesIO(raw), **options).to_frame()


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_ordinary_forms_give_the_clean_table(content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_paths_and_options(tmp_path):
    path = tmp_path / "gait.csv"
    path.write_text(CLEAN.replace(",,", ",-999.00,"), encoding="utf-8")
    data = read_csv(path, ["mouse", "trial"], na_values=[-999], units={"time": "s"})
    pd.testing.assert_frame_equal(data.to_frame(), EXPECTED)
    assert data.trials.tolist() == [("Jörg", 1), ("Zoé", 2)]


def test_an_infinite_cell_is_refused_when_its_column_is_used():
    data = read_csv(io.StringIO(CLEAN.replace("4.75", "Inf")))
    with pytest.raises(ValueError, match=r"'paw' is infinite.*trial 2 at time 0.5"):
        data["paw"]


def test_ids_labels_and_truth_values_keep_their_meaning():
    frame = read(f"trial,time,id,cage,ok\n1.1,0,{2**62 + 1},3,TRUE\n1.10,0,7,3b,false\n")
    assert frame.trial.tolist() == ["1.1", "1.10"]
    assert frame.id.tolist() == [2**62 + 1, 7]
    assert frame.cage.tolist() == ["3", "3b"]
    assert frame.ok.tolist() == [True, False]


def test_a_comment_is_told_from_a_row_that_pandas_would_read_alike():
    rows = "#1,0,\n#1,0\n"
    padded = pd.read_csv(io.StringIO(rows), names=range(3), dtype=str)
    assert padded.duplicated().tolist() == [False, True]
    assert read("trial,time,y\n" + rows).trial.tolist() == ["#1"]


def test_an_ambiguous_mark_is_settled_by_other_columns_or_by_the_caller():
    text = "trial;time;y\n1;0;1,234\n1;1;2,500\n"
    with pytest.raises(ValueError, match=r"'1,234' in column 'y', line 2.*decimal="):
        read(text)
    assert read(text, decimal=",").y.tolist() == [1.234, 2.5]
    assert read(text, decimal=".").y.tolist() == [1234, 2500]
    assert read(text.replace(";1;", ";0,5;")).y.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("page", "word"),
    [("cp1251", "время"), ("cp1250", "długość"), ("cp932", "時間"), ("cp1253", "ώρα")],
)
def test_other_code_pages_are_never_garbled(page, word):
    raw = f"trial,time,{word}\n1,0,2\n".encode(page)
    with pytest.raises(ValueError, match="encoding="):
        read(raw)
    assert read(raw, encoding=page).columns[2] == word
    assert read(raw, time=word).columns[2] == word


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("trial,time,y\n", "empty below its header"),
        (CLEAN.replace("trial", "trail"), "Did you mean 'trail'.*`trial=`"),
        (CLEAN.replace("mouse", "paw"), "duplicate column names: 'paw'"),
        (CLEAN.replace("4.75", "n/a?"), r"'n/a\?' in column 'paw', line 5.*na_values"),
        ("trial,time,y\n1,0,(1.5)\n1,1,2.5-\n1,2,3\n", r"'\(1.5\)' in column 'y', line 2"),
        ("trial,time\n1,2024-01-01 00:00\n1,2024-01-01 01:00Z\n", "all with a time zone"),
        (CLEAN.replace("4.75", "4,75"), "Line 5 has 6 cells"),
        (GERMAN.replace("4,75", "4.75"), "mixes decimal marks"),
        (CLEAN.replace("2,Zoé", "2,Zoé\nTotal"), "Line 6 has no 'time'"),
        (CLEAN.replace("mouse\n", "mouse\n-,s,mm,µV,-\n"), "'s' in column 'time', line 2"),
        (CLEAN.replace("0.25,", '0.25,"'), "quotation mark"),
        (CLEAN.encode() + b"3,0,1,1,\xeb\n", "line 6 is not"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip file is damaged"),
        (b"PK\x03\x04", "Excel workbook"),
    ],
)
def test_refused_files(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


SEEDED = settings(derandomize=True, max_examples=100, deadline=None, database=None)


@SEEDED
@given(
    st.lists(st.floats(allow_infinity=False), min_size=4, max_size=4),
    st.text("ab ,;\"'é\t", max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_whatever_a_csv_writer_writes_is_read_exactly(values, label, sep, decimal, encoding, end):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=sep, lineterminator=end)
    writer.writerow(["trial", "time", "y", "label"])
    for i, value in enumerate(values):
        numbers = (repr(number).replace(".", decimal) for number in (i % 2 / 2, value))
        writer.writerow([i // 2, *numbers, f"x{label}x"])
    frame = read(file.getvalue().encode(encoding))
    np.testing.assert_array_equal(frame.y, values)
    assert set(frame.label) == {f"x{label}x"}


@SEEDED
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.binary(max_size=3))
def test_a_damaged_file_is_read_or_refused_in_our_words(start, length, junk):
    raw = CLEAN.encode()
    try:
        frame = read(raw[:start] + junk + raw[start + length :])
    except ValueError as error:
        assert type(error) is ValueError
        assert re.search(r"[.?] [A-Z].*\.$", str(error), re.S)  # a cause, then a remedy
    else:
        assert len(set(frame.paw if "paw" in frame else EXPECTED.paw) & set(EXPECTED.paw)) >= 2


def test_both_spellings_of_an_accent_are_one_label():
    data = read_csv(io.StringIO("trial,time,y\nZo\u00eb,0,1\nZoe\u0308,1,2\n"))
    assert data.trials.tolist() == ["Zo\u00eb"]


@pytest.mark.parametrize(
    ("page", "word"), [("cp1250", "čas"), ("cp1250", "był"), ("cp1254", "sıcak"), ("cp1257", "šuo")]
)
def test_letters_that_differ_between_code_pages_get_a_warning(page, word):
    raw = f"trial,time,{word}\n1,0,2\n".encode(page)
    with pytest.warns(UserWarning, match="encoding=") as caught:
        read(raw)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_an_evident_or_named_code_page_gets_none():
    assert read("trial,time,Größe m³\n1,0,2\n".encode("cp1252")).columns[2] == "Größe m³"
    assert list(read_csv(SAMPLES / "czech.csv", encoding="cp1250").columns) == [
        "čas_kroku",
        "výška",
    ]


def test_times_across_a_change_of_the_clocks():
    data, frame = read_csv(SAMPLES / "clock_change.csv"), pd.read_csv(SAMPLES / "clock_change.csv")
    assert data.to_frame().time.tolist() == [3 * 3600 * i for i in range(24)]
    zoned = pd.to_datetime(frame.time, utc=True).dt.tz_convert("Europe/Berlin")
    for times in (zoned, frame.time.map(pd.Timestamp)):
        same = FunctionalDataFrame(frame.assign(time=times))
        pd.testing.assert_frame_equal(data.to_frame(), same.to_frame())
        assert data.units == same.units
