"""A batch and a fit in a JAX runtime of their own: `python -m tests.learning.worker OUT [ADDRESS RANK]`."""

import sys

import jax
import numpy as np

import memjax as mj
from tests.learning.relaxing import TS, draw, make_filter, make_prior

YS = draw(7)


def run(**options):
    return mj.run_batch(make_filter(), make_prior(), TS, YS, t0=0.0, **options)


def learn():
    fit = mj.fit(make_filter(2), make_prior(), TS, YS, t0=0.0, free="rate")
    return fit.values["rate"], fit.stderr["rate"], fit.log_likelihood


def main(path, address=None, rank=None):
    import tests.conftest  # noqa: F401

    if address:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    result = run(chunk_size=2)
    np.savez(path, devices=jax.device_count(), mean=result.mean, terms=result.log_likelihoods, fit=learn())


if __name__ == "__main__":
    main(*sys.argv[1:])
