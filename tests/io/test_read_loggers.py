"""What loggers do to their files: power cuts, times with too few digits, and terse headers."""

import numpy as np
import pytest

import memjax as mj

ROWS = [f"{1000 + 30 * k};4.{10 + k}" for k in range(30)]
ZEROS = "\0" * 512


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mj.read_recording(path, **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    ("damaged", "kept"),
    [
        (ZEROS + "1600;4.30", True),
        ("1590;4" + ZEROS + "1600;4.30", True),
        ("1600;4.30\0", True),
        ("1600;4.3" + ZEROS, False),
        (ZEROS + "00;4.30", False),
        ("16" + ZEROS + "30", False),
        (ZEROS, False),
    ],
    ids=lambda each: str(each).replace(ZEROS, "_"),
)
def test_zeros_from_a_power_cut_are_skipped_with_any_row_that_they_cut(read, damaged, kept, encoding):
    recording = read("\n".join([*ROWS[:20], damaged, *ROWS[21:]]).encode(encoding), time=1, value=2)
    rows = np.array([k for k in range(30) if kept or k != 20])
    np.testing.assert_allclose(np.c_[recording.ts, recording.ys], np.c_[1000 + 30 * rows, 4.1 + rows / 100])
    assert recording.lines.tolist() == (rows + 1).tolist()
    assert "NUL" in recording.assumptions[0] and "line 21" in recording.assumptions[0]


def test_a_last_row_that_ends_in_zeros_is_not_trusted(read):
    recording = read("\n".join(ROWS)[:-1] + ZEROS, time=1, value=2)
    assert recording.ys[-1] == 4.38 and "left out on line 30" in recording.assumptions[0]


def test_a_terminator_after_each_row_loses_none(read):
    assert read("t,y\n\0" + "".join(f"{k},{k**3}\n\0" for k in range(12))).ys.tolist() == [k**3 for k in range(12)]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (np.linspace(0, 1, 500).tobytes(), {}),
        (np.arange(500, dtype="<i4").tobytes(), {}),
        ("\n".join(ROWS).encode("utf-32-le"), {}),
        ("\n".join(ROWS).encode("utf-16-le"), {"encoding": "utf-8"}),
    ],
    ids=["floats", "integers", "unmarked UTF-32", "UTF-16 taken for UTF-8"],
)
def test_zeros_that_belong_to_the_format_are_no_power_cut(read, content, options):
    with pytest.raises(ValueError, match="not text"):
        read(content, **options)


def logged(ts, spell):
    return "".join(f"{spell(t)};{np.sin(t / ts[-1] * 20):.5f}\n" for t in ts)


@pytest.mark.parametrize(
    ("step", "spell"),
    [
        (5e-5, "{:.2E}".format),
        (1 / 240, "{:.2f}".format),
        (1 / 120, "{:.2f}".format),
        (0.3, lambda t: f"2024-03-05 12:{t // 60:02.0f}:{t % 60 // 1:02.0f}"),
    ],
)
def test_an_even_clock_is_restored_from_rounded_times(read, step, spell):
    ts = step * np.arange(4000)
    recording = read(logged(ts, spell), time=1, value=2)
    # A change of the saved time places the clock only between two rows.
    np.testing.assert_allclose(recording.ts - recording.ts[0], ts, atol=step / 2)
    np.testing.assert_allclose(np.diff(recording.ts), step, rtol=1e-3)
    assert "rounded" in recording.assumptions[-1] and "even clock with" in recording.assumptions[-1]


def test_rounded_times_keep_their_gaps(read):
    ts = np.r_[0:300, 500:900] / 10 - 0.45
    recording = read(logged(ts, "{:.0f}".format), time=1, value=2)
    np.testing.assert_allclose(recording.ts, ts, atol=1e-9)
    assert "rounded" in recording.assumptions[0]


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_copies_and_repeated_measurements_keep_their_time(read, noise):
    ts = np.repeat(np.arange(40), 3)
    ys = np.sin(ts / 3) + noise * np.random.default_rng(0).normal(size=120)
    recording = read("".join(f"{t};{y:.4f}\n" for t, y in zip(ts, ys, strict=True)), time=1, value=2)
    assert recording.ts.tolist() == ts.tolist() and recording.assumptions == ()


@pytest.mark.parametrize(
    ("header", "ts"),
    [("T,Y", [0, 0.5, 1, 1.5]), ("T,X,Y", [0, 0.03, 0.07, 0.1, 0.13]), ("Sekunden,Y", [10, 20, 30])],
)
def test_a_first_column_that_rises_evenly_is_the_time(read, header, ts):
    recording = read("\n".join([header, *(f"{t}" + ",7.5" * header.count(",") for t in ts)]), value="Y")
    assert recording.ts.tolist() == ts and "times are in column 1" in recording.assumptions[0]


@pytest.mark.parametrize(
    ("header", "firsts"),
    [
        ("T,Y", [20, 21, 20.5, 22]),
        ("T,Y", [20, 28, 32, 34]),
        *((f"{name},Y", [1, 2, 3]) for name in ("T (K)", "X", "Frame")),
    ],
)
def test_a_temperature_a_coordinate_or_a_frame_is_not_the_time(read, header, firsts):
    with pytest.raises(ValueError, match="Set `time`"):
        read("\n".join([header, *(f"{first},7.5" for first in firsts)]))
