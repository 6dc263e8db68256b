"""Running the command line in this process, in a folder of its own."""

import json
from pathlib import Path
from typing import NamedTuple

import pytest

from memjax.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise ValueError(f"{constant} is not JSON")

        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def memjax(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *argv: Run(main([str(word) for word in argv]), *capsys.readouterr())


@pytest.fixture
def write(tmp_path):
    def write(name, header, *columns):
        rows = (",".join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True))
        Path(tmp_path, name).write_text("\n".join([header, *rows]) + "\n", "utf-8")
        return name

    return write
