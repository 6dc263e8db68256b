"""Imports point one way."""

import re
from pathlib import Path

import memjax as mj

LAYERS = [
    *(
        "_arrays",
        "_status",
        "_trees",
        "_linalg",
        "_polynomials",
        "_runge_kutta",
        "compiling",
        "maxent",
        "model",
        "systems",
        "simulation",
    ),
    *("filtering", "learning", "io", "plot", "checking", "tracks", "cli"),
]


def test_no_package_imports_a_higher_one():
    root, upward = Path(mj.__file__).parent, []
    for place, layer in enumerate(LAYERS):
        for file in [*root.glob(f"{layer}.py"), *root.glob(f"{layer}/**/*.py")]:
            imported = re.findall(
                r"^\s*from memjax(?:\.| import )(\w+)", file.read_text(encoding="utf-8"), re.MULTILINE
            )
            upward += [(file.name, name) for name in imported if name not in LAYERS[: place + 1]]
    assert upward == []
