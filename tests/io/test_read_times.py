"""Timestamps become seconds from the first, and epoch numbers keep their precision."""

import numpy as np
import pytest

import memjax as mj


@pytest.fixture
def read(tmp_path):
    def read(stamps, header="time", **options):
        path = tmp_path / "log.csv"
        path.write_text("\n".join([f"{header};y", *(f"{stamp};0.5" for stamp in stamps)]), "utf-8")
        return mj.read_recording(path, time=1, value="y", **options)

    return read


@pytest.mark.parametrize(
    ("first", "second", "seconds", "is_guess"),
    [
        ("2024-02-28T23:59:59.5", "2024-03-01T00:00:00", 86400.5, False),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+0200", 120, False),
        ("2024-03-05T12:00:00Z", "2024-03-05 08:31:00 -03:30", 60, False),
        ("2024-03-05 12:00:00.000000001", "2024-03-05 12:00:00.000000004", 3e-9, False),
        ("2024/3/5 9:00 CET", "2024/3/5 9:01 CET", 60, False),
        ("2024-03-05", "2024-03-07", 172800, False),
        ("05.03.2024 12:00:00,25", "05.03.2024 12:00:01,5", 1.25, False),
        ("12/03/2024 12:00", "13/03/2024 12:00", 86400, False),
        ("3/12/2024 11:59:00 AM", "3/13/2024 12:01:00\u202fAM", 43320, False),
        ("5-Mar-24 12:00", "6-Mar-24 12:00", 86400, False),
        ("Tue, Mar 5, 2024 1:00 pm", "Tue, Mar 5, 2024 1:02 pm", 120, False),
        ("0:00:01:040", "0:00:02:080", 1.04, False),
        ("00:59", "01:00.5", 1.5, False),
        ("0 days 23:00:00", "1 days 01:00:00", 7200, False),
        ("01/02/2024 23:59", "02/02/2024 00:01", 120, True),
        ("02/01/24 23:59", "02/02/24 00:01", 120, True),
        ("01.02.2024", "01.03.2024", 29 * 86400, True),
        ("23:59:58", "00:00:01", 3, True),
        ("59:59.5", "00:00.5", 1, True),
        ("12:30", "12:31", 60, True),
    ],
)
def test_timestamps_become_seconds(read, first, second, seconds, is_guess):
    recording = read([first, second])
    np.testing.assert_allclose(recording.ts, [0, seconds], rtol=1e-12)
    assert (recording.time_unit, bool(recording.assumptions)) == ("s", is_guess)


def test_an_unclear_order_of_day_and_month_needs_the_option(read):
    dates = ["01/02/2024", "01/03/2024"]
    with pytest.raises(ValueError, match=r"line 2: '01/02/2024'.*`day_first`"):
        read(dates)
    assert read(dates, day_first=True).ts[1] == 29 * 86400
    assert read(dates, day_first=False).ts[1] == 86400


def test_a_rate_turns_hours_and_minutes_into_minutes_and_seconds(read):
    assert read(["12:30", "12:31"], rate=60).ts.tolist() == [0, 1]


def test_a_date_column_is_joined_to_the_clock_beside_it(read):
    assert read(["2024-03-05;10:00:00", "2024-03-07;10:00:05"], "date;time").ts[1] == 2 * 86400 + 5


def test_epoch_numbers_keep_their_precision(read):
    assert read(["1709640000.001", "1709640000.002"]).ts.tolist() == [1709640000.001, 1709640000.002]
    assert read([1709640000000000001, 1709640000000000004]).ts.tolist() == [0, 3]


def test_spreadsheet_day_numbers_are_known_by_the_column_name(read):
    days = [45356.5, 45356.75]
    assert read(days, "Date").ts.tolist() == [0, 21600]
    assert read(days, "Date", rate=1).ts.tolist() == days
    unnamed = read(days)
    assert unnamed.ts.tolist() == days
    assert "spreadsheet dates" in unnamed.assumptions[0]


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        ("2024-02-30 12:00", {}, "line 4: .*not a possible time"),
        ("2024-03-05 12:61", {}, "line 4: .*not a possible time"),
        ("2024-03-05 13:00+01:00", {}, "line 4: .*zone"),
        ("13:00:00", {}, "line 4: .*a date or none"),
        ("17.5", {}, "line 4: .*not a date"),
        ("2024-03-05 11:00", {}, "line 4: the time goes back"),
        ("2024-03-05 13:00", {"rate": 50}, "Leave out `rate`"),
    ],
)
def test_bad_timestamps_are_refused(read, last, options, message):
    with pytest.raises(ValueError, match=message):
        read(["2024-03-05 12:00", "2024-03-05 12:01", last], **options)
