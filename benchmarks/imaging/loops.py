"""Run the peers, which have no test of their own and are stopped by hindsight. Scoring them is not timed."""

import contextlib
import math
import time
from dataclasses import dataclass, field

import numpy as np

from benchmarks.imaging.parts import Case


class _Finished(Exception):
    pass


@dataclass
class Watch:
    """Scores a loop's points, each time that it has run a twentieth longer, until the target or the limit."""

    case: Case
    limit: float
    target: float = -math.inf
    clock: object = time.perf_counter
    least: float = math.inf
    seconds: float = 0.0
    iterations: int = 0
    _due: int = 5
    _since: float = field(init=False)

    def start(self):
        self._since = self.clock()

    def see(self, values):
        self.iterations += 1
        if self.iterations >= self._due:
            self.seconds += self.clock() - self._since
            self.least = min(self.least, float(self.case.objective(*values)))
            if self.least <= self.target or self.seconds >= self.limit:
                raise _Finished
            self._due += max(5, self.iterations // 20)
            self.start()


def by_hand(watch: Watch) -> Watch:
    watch.start()
    with contextlib.suppress(_Finished):
        for values in watch.case.by_hand():
            watch.see(values)
    return watch


def by_pyproximal(watch: Watch) -> Watch:
    """Chambolle and Pock's method, with the start and the steps of the hand-written loop."""
    from pyproximal.optimization.primaldual import PrimalDual

    arguments, shape = watch.case.for_pyproximal(), watch.case.unknowns[0].shape
    watch.start()
    with contextlib.suppress(_Finished):
        PrimalDual(*arguments, niter=100_000, callback=lambda x: watch.see(np.reshape(x, (-1, *shape))))
    return watch
