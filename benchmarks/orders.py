"""Error and cost by order and number of sheets, and the distance of float32 from float64."""

import jax

from benchmarks import metrics
from benchmarks.harness import BALLS, ours, problem, row, score, start
from benchmarks.scenarios import SCENARIOS

_SETTINGS = [(2, 1), (2, 2), (2, 3), (4, 1), (4, 2), (6, 2)]


def main() -> None:
    """Run the benchmark."""
    options = start(__doc__, BALLS)
    row(
        "scenario",
        "order",
        "sheets",
        "distance",
        "log-likelihood error",
        "us a measurement",
        "runs not ok",
        header=True,
    )
    drifts = {}
    for name in options.scenarios:
        case = problem(name, options.runs)
        for order, sheets in _SETTINGS if name == BALLS[0] else [s for s in _SETTINGS if s[1] == 2]:
            result, double = score(ours(order=order, sheets=sheets), case)
            row(name, order, sheets, *result[:3], result.failed)
            if (order, sheets) == (2, 2):
                with jax.enable_x64(False):
                    single = score(ours(), case._replace(scenario=SCENARIOS[name]()))[1]
                drifts[name] = metrics.distance(single, double)
    print()
    row("scenario", "distance of float32 from float64", header=True)
    for name, drift in drifts.items():
        row(name, drift)


if __name__ == "__main__":
    main()
