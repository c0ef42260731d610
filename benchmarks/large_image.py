"""Total-variation denoising of a large image: its peak memory in images, and what a second thread gains."""

import os
import tracemalloc
from collections.abc import Sequence
from unittest import mock

import numpy as np

import compose as co
from benchmarks.measure import best_time
from benchmarks.problems import camera
from benchmarks.tables import Table, figure, hardware, options
from compose.kernels.threads import LIMITS


def denoise(noisy):
    x = co.Variable(noisy.shape)
    problem = co.Problem(0.5 * co.sum_squares(x - noisy) + 0.1 * co.tv(x))
    problem.solve(tol=1e-4)
    return problem.result


def main(arguments: Sequence[str] | None = None) -> None:
    asked = options(__doc__).parse_args(arguments)
    side = 256 if asked.small else 2048
    noisy = camera(side) + 0.1 * np.random.default_rng(0).standard_normal((side, side))
    denoise(noisy[:256, :256])
    table, times = Table(asked.output, "threads", "status", "iterations", "seconds"), []
    for threads in (1, 2):
        with mock.patch.dict(os.environ, dict.fromkeys(LIMITS, str(threads))):
            seconds, result = min((best_time(lambda: denoise(noisy)) for _ in range(2)), key=lambda run: run[0])
        table.row(threads, result.status, result.iterations, figure(seconds))
        times.append(seconds)
    tracemalloc.start()
    denoise(noisy)
    copies = tracemalloc.get_traced_memory()[1] / noisy.nbytes
    tracemalloc.stop()
    table.note(
        f"At {side}×{side}, two threads are **{times[0] / times[1]:.2f}×** as fast as one, and the peak that"
        f" tracemalloc sees is **{copies:.0f}** copies of the image."
    )
    table.note(hardware())


if __name__ == "__main__":
    main()
