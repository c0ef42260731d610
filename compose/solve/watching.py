"""The history of a solve, its display and the user's callback."""

from copy import deepcopy
from typing import Any

import numpy as np

from compose.backends.base import Iterate
from compose.budget import Budget
from compose.certificate import Verdict
from compose.operators.reuse import Reuse
from compose.report.progress import Display
from compose.report.result import Record
from compose.report.state import State, record_of
from compose.solve.run import Observer, Run
from compose.solve.settings import Settings


class Watcher(Observer):
    def __init__(self, settings: Settings, sign: int) -> None:
        self._callback, self._sign, self.is_watching = settings.callback, sign, settings.callback is not None
        self._users_errors: Any = np.geterr() if self.is_watching else {}
        self._display = Display(settings.verbose, settings.tol)
        self.history: list[Record] = []

    def tested(self, run: Run, verdict: Verdict, state: Iterate) -> bool:
        Reuse.finish()
        record = record_of(run.budget.iterations, run.method, verdict, self._sign, run.budget.elapsed)
        self.history.append(record)
        self._display.show(record)
        if self._callback is None:
            return False
        assert run.compiled is not None
        point = deepcopy(verdict.point)  # The method may go on to overwrite it.
        shown = State(record.iteration, record.seconds, run.method, state.names, lambda: (record, point), run.compiled)
        with np.errstate(**self._users_errors), Budget():
            stop = self._callback(shown)
        # An engine's run is over when it is shown, so there is nothing left to stop.
        return isinstance(stop, bool | np.bool_) and bool(stop) and not state.conclusive

    def untested(self, run: Run, error: float) -> None:
        self._display.glance(run.budget.iterations, run.method, error, run.budget.elapsed)

    def close(self) -> None:
        self._display.close()
