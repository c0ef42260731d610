"""What a solve shows while it runs: a table with `verbose`, else a bar if it is long and in a terminal."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from compose.report.result import Record

#: Seconds before a bar appears.
DELAY = 1.0
Item = TypeVar("Item")


def _in_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())


class Display:
    def __init__(self, verbose: bool, tol: float, bar: bool = True) -> None:
        self._verbose, self._tol, self._wants_bar = verbose, tol, bar and not verbose
        self._bar: Any = None
        self._next_line = 0.0
        if verbose:
            print(
                f"{'iteration':>9}  {'objective':>17}  {'gap':>8}  {'primal':>8}  {'dual':>8}  {'seconds':>8}  method"
            )

    def show(self, record: Record) -> None:
        if self._verbose and record.iteration >= self._next_line:
            self._next_line = 1.1 * record.iteration
            errors = f"{record.gap:8.1e}  {record.primal_residual:8.1e}  {record.dual_residual:8.1e}"
            print(f"{record.iteration:9d}  {record.objective:17.10g}  {errors}  {record.seconds:8.3f}  {record.method}")
        if self._wants_bar and record.seconds > DELAY and _in_terminal():
            self._advance(record)

    def _advance(self, record: Record) -> None:
        """The bar counts digits of accuracy."""
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=1.0, leave=False, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}")
        error = max(record.gap, record.primal_residual, self._tol)
        self._bar.n = math.log(error) / math.log(self._tol) if error < 1 else 0.0
        self._bar.set_description_str(f"{record.method}, iteration {record.iteration}, error {error:.0e}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def with_bar(items: Sequence[Item], label: str) -> Iterable[Item]:
    if not _in_terminal():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, leave=False, delay=DELAY)
