"""Workbooks are read by their cells' types, from the one sheet that holds the data."""

import datetime

import numpy as np
import openpyxl
import pytest

import memjax as mj

TABLE = [["t", "y"], [0, 1.5], [1, 2.5]]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_stored_numbers_ignore_the_locale_of_typed_ones(save):
    rows = [["Drop 3"], [], [None, "t (s)", "y (m)"], [None, 0, 1.234], [None, 1, "2,5"], [None, 2, "#N/A"]]
    recording = mj.read_recording(save(Data=[*rows, ["Mean", None, 1.867]]))
    np.testing.assert_array_equal(recording.ys, [1.234, 2.5, np.nan])
    assert (recording.lines.tolist(), recording.value_units) == ([4, 5, 6], ("m",))


@pytest.mark.parametrize(
    "times",
    [
        [[datetime.datetime(2024, 3, 5, 23, 59, 59, 500000)], [datetime.datetime(2024, 3, 6, 0, 0, 1)]],
        [[datetime.time(9, 0, 0)], [datetime.time(9, 0, 1, 500000)]],
        [[datetime.timedelta(seconds=86399)], [datetime.timedelta(seconds=86400.5)]],
        [
            [datetime.date(2024, 3, 5), datetime.time(23, 59, 59)],
            [datetime.date(2024, 3, 6), datetime.time(0, 0, 0, 500000)],
        ],
    ],
)
def test_dates_times_and_durations_become_seconds(save, times):
    assert mj.read_recording(save(Data=[[*time, 7] for time in times])).ts.tolist() == [0, 1.5]


def test_the_only_fitting_sheet_is_chosen_and_reported(save):
    path = save(Notes=[["Made on", 2024]], Device=[["gain", 2], ["range", 8]], Raw=TABLE)
    recording = mj.read_recording(path, time="t", value="y")
    assert recording.ys.tolist() == [1.5, 2.5]
    assert recording.assumptions == ("The data are on the sheet 'Raw'; `sheet` overrides this.",)


def test_two_sheets_of_data_need_the_option(save):
    path = save(First=TABLE, Second=[*TABLE, [2, 3.5]])
    for sheet in (None, "Third"):
        with pytest.raises(ValueError, match="Set `sheet` to one of 'First', 'Second'"):
            mj.read_recording(path, sheet=sheet)
    for sheet in ("second", 2, "2"):
        assert mj.read_recording(path, sheet=sheet).ys.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("rows", "message"),
    [([*TABLE, [2, True]], "line 4: 'True'"), ([["t", "y"], [0, "=A2"], [1, "=A3"]], "formulas")],
)
def test_cells_without_numbers_are_refused(save, rows, message):
    with pytest.raises(ValueError, match=message):
        mj.read_recording(save(Data=rows), value="y")


def test_a_damaged_workbook_is_refused(save):
    path = save(Data=TABLE)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"not a readable \.xlsx"):
        mj.read_recording(path)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "UNPACKED_BYTES", "ROWS", "COLUMNS", "CELLS"])
def test_files_past_a_limit_are_refused(save, tmp_path, monkeypatch, limit):
    paths = [save(Data=TABLE)]
    if limit != "UNPACKED_BYTES":
        paths.append(tmp_path / "table.csv")
        paths[1].write_text("t,y\n0,1.5\n1,2.5\n")
    monkeypatch.setattr(f"memjax.io._limits.{limit}", 1)
    for path in paths:
        with pytest.raises(ValueError, match="more than the limit of 1 "):
            mj.read_recording(path)
