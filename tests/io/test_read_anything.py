"""Any file gives sound data or a ValueError, and any table that is written comes back."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import memjax as mj

seeded = settings(max_examples=300, derandomize=True, database=None, deadline=None)

CELLS = st.sampled_from(
    [
        *("", "t", "y", "(s)", "NaN", "#N/A", "#", '"', '""', "Mean", "inf", "\u00b2", "\u0663", "\0"),
        *("0", "1", "2", "-3.5", "1,5", "1,234", "1.234", "1 234", "1e308", "-1e308", "9" * 30, "45000.5"),
        *("2024-03-05", "1/2/24", "31.02.2024", "12:30", "01:02.5", "1:00:00 PM", "2024-03-05T12:00Z"),
    ]
)
TABLES = st.builds(
    lambda rows, separator: "\n".join(map(separator.join, rows)),
    st.lists(st.lists(CELLS, min_size=1, max_size=3), max_size=6),
    st.sampled_from(",;\t |"),
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "time": st.sampled_from([1, "t"]),
        "value": st.sampled_from([1, "2", "y", [1, 2]]),
        "rate": st.just(0.5),
        "decimal": st.sampled_from(".,"),
        "day_first": st.booleans(),
    },
)
PREFIXES = st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PK\x03\x04", b"t,y\n0,1\n"])
FILES = (TABLES | st.text()).map(str.encode) | st.builds(bytes.__add__, PREFIXES, st.binary())


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("anything") / "file"


@seeded
@given(data=FILES, options=OPTIONS)
def test_any_file_gives_data_or_a_value_error(path, data, options):
    path.write_bytes(data)
    try:
        recording = mj.read_recording(path, **options)
    except ValueError as error:
        # The reader's own refusals end with a sentence that gives the fix; Python's do not.
        assert str(error).startswith(str(path)) and str(error).endswith(".")
    else:
        assert len(recording.ts) == len(recording.ys) == len(recording.lines) > 0
        assert np.isfinite(recording.ts).all() and (recording.ts[1:] >= recording.ts[:-1]).all()
        assert np.isfinite(recording.ys).any() and not np.isinf(recording.ys).any()


@settings(seeded, max_examples=100)
@given(
    ys=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t |"),
    decimal=st.sampled_from(".,"),
)
def test_a_written_table_comes_back_exactly(path, ys, separator, decimal):
    rows = [[repr(number).replace(".", decimal) for number in (k / 4, y)] for k, y in enumerate(ys)]
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=separator).writerows([["t", "y"], *rows])
    assert mj.read_recording(path).ys.tolist() == ys
