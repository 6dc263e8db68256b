"""Text tables are read as they were meant, or refused with the cause and the line."""

import numpy as np
import pandas as pd
import pytest

import memjax as mj

NAN = np.nan
TS, YS = [0, 0.5, 1], [1.25, -0.75, 1200.5]
PLAIN = "t,y\n0,1.25\n0.5,-0.75\n1,1200.5\n"
ROWS = PLAIN.removeprefix("t,y\n")
LONG = "".join(f"{k},{k}.5\n" for k in range(2, 12))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "track.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mj.read_recording(path, **options)

    return read


FORMS = {
    "plain": PLAIN,
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "doubled carriage returns": PLAIN.replace("\n", "\r\r\n"),
    "padding at the end": PLAIN + "\x1a\0\0\0",
    "trailing separators": "t;y\n0;1.25;\n0.5;-0.75;\n1;1200.5;\n;;\n",
    "bars": "| t | y |\n|---|---|\n| 0 | 1.25 |\n| 0.5 | -0.75 |\n| 1 | 1200.5 |\n",
    "declared separator": "sep=;\nt;y\n0;1,25\n0,5;-0,75\n1;1200,5\n",
    "comma and tab": "t,\ty\n0,\t1.25\n0.5,\t-0.75\n1,\t1200.5\n",
    "spaces with units": "t (s)  y (m)\n  0  1.25\n0.5 -0.75\n  1 1200.5\n",
    "spaces with decimal commas": "t y\n0 1,25\n0,5 -0,75\n1 1200,5\n",
    "quoted decimal commas": 't,y\n0,"1,25"\n"0,5","-0,75"\n1,"1.200,5"\n',
    "thousands commas": 't,y\n0,1.25\n0.5,-0.75\n1,"1,200.50"\n',
    "French numbers": "t;y\n0;1,25\n0,5;\u22120,75\n1;1\u202f200,5\n",
    "Swiss numbers": "t;y\n0;1.25\n0.5;-0.75\n1;1'200.5\n",
    "Fortran exponents": "t y\n0. 1.25D0\n.5 -7.5D-1\n1. +1.2005E+03\n",
    "Tracker": "mass_A\nt\tx\ty\n0,0E0\t\t1,25E0\n5,0E-1\t3\t-7,5E-1\n1,0E0\t3\t1,2005E3\n",
    "Logger Pro CSV": '"Latest: T (s)","Latest: Y (m)"\n' + ROWS,
    "Logger Pro text": "Vernier Format 2\nLatest\nTime\tPosition\nt\ty\ns\tm\n\n" + ROWS.replace(",", "\t"),
    "long metadata": "".join(f"setting {k},{k}\n" for k in range(20)) + "\n" + PLAIN,
    "numeric metadata": "rate,samples\n2,3\n\n" + PLAIN,
    "date as a title": "2024-03-05\n" + PLAIN,
    "padded title": "Drop 3,\n,\n" + PLAIN,
    "note under the header": "t,y\nTracks 1 to 1,\n" + ROWS,
    "heading on two lines": '"t\n(s)","y\n(m)"\n' + ROWS,
    "wide brackets": "t\uff08s\uff09,y\uff08m\uff09\n" + ROWS,
    "comments": "# 3 rows\n#\tt\ty\n0\t1.25\n# paused\n0.5\t-0.75\n1\t1200.5\n",
    "labels": "who,t,y\nrun 1,0,1.25\nrun 1,0.5,-0.75\nrun 1,1,1200.5\n",
    "notes at the side": 't,y\n0,1.25,"let go,\nby hand"\n0.5,-0.75\n1,1200.5,odd\n',
    "summary": PLAIN + "Mean,400.3\nExported by a logger\n",
    "footer with a header": PLAIN + "\nmean,deviation\n400.3,565.8\n",
    "rows with nothing in them": PLAIN + "#N/A,#N/A\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_same_samples(read, text):
    recording = read(text, time="t", value="y")
    assert (recording.ts.tolist(), recording.ys.tolist()) == (TS, YS)
    assert recording.ts.dtype == recording.ys.dtype == np.float64
    assert recording.assumptions == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_are_recognised(read, encoding):
    recording = read(("Zeit (s),Höhe (µm)\n" + ROWS).encode(encoding), time="zeit", value="HÖHE")
    assert recording.ys.tolist() == YS
    assert (recording.value_names, recording.value_units) == (("Höhe",), ("µm",))
    assert bool(recording.assumptions) == (encoding == "cp1252")


def test_a_stray_byte_leaves_the_other_lines_in_utf8(read):
    assert read(b"caf\xe9\n" + ("t,Höhe\n" + ROWS).encode(), value="Höhe").ys.tolist() == YS


def test_another_code_page_needs_the_option(read):
    data = ("t,高さ\n" + ROWS).encode("shift_jis")
    with pytest.raises(ValueError, match="`encoding`"):
        read(data, value="高さ")
    assert read(data, value="高さ", encoding="shift_jis").ys.tolist() == YS


@pytest.mark.parametrize("header", ["t (s),y [m]", "t/s,y / m", "t,y\ns,m", "t,y\n(s),[m]"])
def test_units_are_kept_apart_from_names(read, header):
    recording = read(f"{header}\n{ROWS}")
    assert (recording.time_name, recording.time_unit) == ("t", "s")
    assert (recording.value_names, recording.value_units) == (("y",), ("m",))


@pytest.mark.parametrize("cell", ["", "NaN", "-nan", "NA", "n/a", "#N/A", "#NV", "#DIV/0!", "null", "--"])
def test_missing_samples_keep_their_place(read, cell):
    recording = read(f"y,x\n{cell},1\n2.5,1\n{cell},1\n3.5,1\n", value="y", rate=2)
    np.testing.assert_array_equal(recording.ys, [NAN, 2.5, NAN, 3.5])
    assert recording.ts.tolist() == [0, 0.5, 1, 1.5]


def test_what_pandas_and_numpy_write_comes_back_exactly(tmp_path):
    path = tmp_path / "track.txt"
    table = np.column_stack([np.arange(20) / 7, np.random.default_rng(0).normal(size=20) * 1e4])
    table[3, 1] = NAN
    frame = pd.DataFrame(table, columns=["t", "y"])
    for write in (
        lambda: frame.to_csv(path),
        lambda: frame.to_csv(path, sep=";", decimal=",", index=False),
        lambda: pd.DataFrame(table).to_csv(path, index=False),
        lambda: np.savetxt(path, table),
        lambda: np.savetxt(path, table, header="t,y", delimiter=","),
    ):
        write()
        recording = mj.read_recording(path)
        np.testing.assert_array_equal(np.column_stack([recording.ts, recording.ys]), table)
    frame["y"].to_csv(path, index=False)
    np.testing.assert_array_equal(mj.read_recording(path, rate=1).ys, table[:, 1])


def test_the_decimal_option_also_serves_the_choice_of_columns(read):
    assert read("1,000;7\n1,500;8\n2,000;9\n", decimal=",").ts.tolist() == [1, 1.5, 2]


def test_columns_come_by_name_number_or_digits(read):
    text = "Title\nframe,t,T,y\n4,0,20,7\n\n6,1,21,8\n"
    recording = read(text, time="1", value=["Y", 3, "t"], rate=2)
    assert recording.ts.tolist() == [2, 3]
    assert recording.ys.tolist() == [[7, 20, 0], [8, 21, 1]]
    assert recording.lines.tolist() == [3, 5]
    assert read(text, time="t", value=["T"]).ys.tolist() == [[20], [21]]


BOTH = {"time": 1, "value": 2}
GUESSES = [
    ("T,time\n20,0\n21,1\n", {}, [20, 21], "`time`", {"time": 2, "value": 1}, [20, 21]),
    ("t\ty\n1\t1.250\n2\t2.500\n", BOTH, [1.25, 2.5], "`decimal`", {"decimal": ","}, [1250, 2500]),
    ("t\ty\n0.5\t1,250\n1\t998\n", BOTH, [1250, 998], "`decimal`", {"decimal": "."}, [1250, 998]),
    ("y\n1,25\n2,5\n", {"value": 1, "rate": 1}, [1.25, 2.5], "`decimal`", {"decimal": ","}, [1.25, 2.5]),
    ("1,25\n2,5\n", {"value": 2, "rate": 1}, [25, 5], "`decimal`", {"decimal": "."}, [25, 5]),
    ("0;7\n;\n2;8\n", {"value": 2, "rate": 1}, [7, 8], "`time`", {"time": 1}, [7, 8]),
]  # fmt: skip


@pytest.mark.parametrize(("text", "options", "guessed", "option", "override", "told"), GUESSES)
def test_a_guess_is_reported_until_an_option_settles_it(read, text, options, guessed, option, override, told):
    recording = read(text, **options)
    assert recording.ys.tolist() == guessed
    assert option in recording.assumptions[0]
    recording = read(text, **options | override)
    assert (recording.ys.tolist(), recording.assumptions) == (told, ())


BROKEN = {
    "letter in a value": ("t,y\n0,1\n1,O.5\n" + LONG, "line 3: 'O.5'"),
    "letter in the last time": ("t,y\n" + LONG + "l2.0,3\n", "line 12: 'l2.0'"),
    "word for the first time": ("t,y\nstart,1\n" + LONG, "line 2: 'start'"),
    "word near the top": ("t,y\n0,1\npaused\n" + LONG, "line 3: 'paused'"),
    "word near the end": ("t,y\n" + LONG + "error,error\n12,1\n", "line 12: 'error'"),
    "second run": ("t,y\n" + LONG + "\nt,y\n12,1\n", "line 13: 't'"),
    "short first run": ("t,y\n0,1\n\nt,y\n" + LONG, "line 4: 't'"),
    "second table": ("t,y\n" + LONG + "\nt,z\n" + LONG, "line 13: 't'"),
    "too wide for its cell": ("t,y\n0,1\n####,2\n" + LONG, "line 3: '####'"),
    "infinity": ("t,y\n0,1\n1,1e999\n", "line 3: '1e999'"),
    "units in cells": ("t,y\n0,1 m\n1,2 m\n", "line 2: '1 m'"),
    "mixed marks": ("t;y\n0;1.5\n1;2,5\n", "line 3: '2,5'.*`decimal`"),
    "stray comma": ("t;y\n0;1.5\n1;1,192\n", "line 3: .*'1,192'.*`decimal`"),
    "comma of unknown sense": ("t;y\n0;1,250\n1;2,500\n", "line 2: .*'1,250'.*`decimal`"),
    "point among hundreds": ("t;y\n0;998\n1;1.002\n", "line 3: .*'1.002'.*`decimal`"),
    "unquoted decimal commas": ("t,y\n0,0,1,25\n0,5,1,75\n", "line 2: there are 4 cells"),
    "one unquoted comma": ("t,y\n0,1.5\n1,1,200.5\n" + LONG, "line 3: there are 3 cells"),
    "gap between spaces": ("t x y\n0 1 2\n1   2\n2 1 2\n", "line 3: there are 2 cells"),
    "open quote": ('t,y,note\n0,1,"oops\n' + LONG, "line 2: a quotation mark"),
    "time going back": ("Title\n\nt,y\n0,1\n2,1\n1,1\n", "line 6: the time goes back"),
    "no time": ("t,y\n0,1\n,2\n2,3\n", "line 3: a value has no finite time"),
    "unknown column": ("t,height\n0,1.5\n", "no column 'y'.* 1 't', 2 'height'"),
    "name used twice": ("t,y,y\n0,1,2\n", "column 2 .* or column 3"),
    "empty column": ("t,y\n0,\n1,\n", "holds no numbers"),
    "header only": ("t,y\n", "no rows of numbers"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    "old workbook": (b"\xd0\xcf\x11\xe0\xa1\xb1", r"Save it as \.xlsx"),
}


@pytest.mark.parametrize(("text", "message"), BROKEN.values(), ids=BROKEN)
def test_a_broken_file_is_refused_with_cause_and_line(read, text, message):
    with pytest.raises(ValueError, match=rf"track\.csv: .*{message}"):
        read(text, time="t", value="y")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,x,y\n0,1,2\n", {}, "Set `value`.* 2 'x', 3 'y'"),
        ("x,y\n0,1.5\n1,2.5\n", {}, "Set `time`"),
        ("764.5;122.3\n764.7;123.5\n765.1;124.3\n", {}, "Set `time`.*from 1 to 2"),
        ("-1e308 1\n1e308 1\n-1e308 1\n", {}, "Set `time`"),
        ("1,25\n2,5\n", {"rate": 1}, "line 1: .*one number or two"),
        ("t,1,2\n0,5,6\n", {"value": "2"}, "'2' may be column 2"),
        (PLAIN, {"value": 0}, "no column 0"),
        (PLAIN, {"value": []}, "`value` is an empty list"),
        (PLAIN, {"rate": 0}, "`rate` is 0"),
        (PLAIN, {"decimal": ";"}, "`decimal` is ';'"),
        (PLAIN, {"encoding": "morse"}, "`encoding` is 'morse'"),
        (PLAIN, {"sheet": 1}, "no sheets"),
        (b"t,y\n\xff\n", {"encoding": "utf-8"}, "line 2: the text is not utf-8"),
    ],
)
def test_doubt_and_bad_options_are_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("options", [{"time": 1.0}, {"value": True}, {"rate": "50"}, {"day_first": "no"}])
def test_options_of_the_wrong_type_are_named(read, options):
    with pytest.raises(TypeError, match=f"`{next(iter(options))}`"):
        read(PLAIN, **options)
