"""The default filter on each built-in system and on a ball in space, beside a particle filter of 1,000 particles."""

import functools

from benchmarks.harness import ours, problem, row, score, start
from benchmarks.peers.generic import particle_filter
from benchmarks.peers.tuned import tuned_filter


def main() -> None:
    """Run the benchmark."""
    options = start(__doc__, ("rough", "thermostat", "neuron", "pendulum", "plane", "space"), runs=10)
    errors = ("distance", "log-likelihood error", "us a measurement")
    row(
        "scenario",
        "states",
        *errors,
        "runs not ok",
        *(f"particles: {label}" for label in errors),
        header=True,
    )
    for name in options.scenarios:
        case = problem(name, options.runs)
        peer = functools.partial(tuned_filter if name in ("plane", "space") else particle_filter, particles=1000)
        result, rival = score(ours(), case)[0], score(peer, case)[0]
        row(name, len(case.scenario.prior.mean), *result[:3], result.failed, *rival[:3])


if __name__ == "__main__":
    main()
