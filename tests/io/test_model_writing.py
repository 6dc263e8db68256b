"""Files are replaced whole or not at all, and text in a table stays text."""

import csv
import io
import math

import pytest

from memjax.io._writing import csv_text, write_files


def test_one_file_that_cannot_be_written_leaves_the_others_as_they_were(tmp_path):
    (tmp_path / "old").write_text("precious")
    with pytest.raises(OSError, match="absent"):
        write_files({tmp_path / "old": b"new", tmp_path / "absent" / "other": b"new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "precious"}


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    write_files({tmp_path / "link": b"new"})
    assert (tmp_path / "file").read_text() == "new"
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


def test_formulas_and_control_characters_are_defused_and_numbers_are_not():
    text = csv_text(["=1+1", " @x", "a;-b", "\t=c\x1b", "x,y"], [[-1.5, math.nan, 2, 1700000000.125, "+d"]])
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=1+1", "' @x", "a;'-b", r"\t=c\x1b", "x,y"],
        ["-1.5", "", "2", "1700000000.125", "'+d"],
    ]
