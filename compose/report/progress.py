"""What a solve shows while it runs: a table with `verbose`, else a bar if it is long and in a terminal."""

import math
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from compose.report.result import Record

#: Seconds before a bar appears.
DELAY = 1.0
_HEADING = f"{'iteration':>9}  {'objective':>17}  {'gap':>8}  {'primal':>8}  {'dual':>8}  {'seconds':>8}  method"
Item = TypeVar("Item")
_IN_ASCII = {"≤": "<=", "≥": ">=", "‖": "||", "−": "-", "·": "*", "×": "x", "∞": "inf", "√": "sqrt", "∇": "grad "}


def say(text: str) -> None:
    """Print, spelling out the characters that the stream's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print("".join(each if each.encode(encoding, "ignore") else _spelled(each) for each in text))


def _spelled(character: str) -> str:
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    plain = unicodedata.normalize("NFKD", character).replace("−", "-").encode("ascii", "ignore").decode()
    return _IN_ASCII.get(character, plain or "?")


def _in_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())


def _marked(gap: float, is_proven: bool) -> str:
    return f"{'' if is_proven else '~'}{gap:.1e}".rjust(8)


class Display:
    def __init__(self, verbose: bool, tol: float, bar: bool = True) -> None:
        self._verbose, self._tol, self._wants_bar = verbose, tol, bar and not verbose
        self._bar: Any = None
        self._next_line, self._has_heading = 0.0, False
        self._proven: float | None = None

    def show(self, record: Record) -> None:
        errors = (
            f"{_marked(record.gap, record.gap_is_proven)}  {record.primal_residual:8.1e}  {record.dual_residual:8.1e}"
        )
        self._line(record.iteration, f"{record.objective:17.10g}  {errors}", record.seconds, record.method)
        self._proven = record.gap if record.gap_is_proven else None
        self._advance(record.iteration, record.method, max(record.gap, record.primal_residual), record.seconds)

    def glance(self, iteration: int, method: str, error: float, seconds: float) -> None:
        """An iterate that was not tested, with the method's own measure of its error."""
        self._line(iteration, f"{'':17}  {_marked(error, False)}  {'':18}", seconds, method)
        self._advance(iteration, method, error, seconds)

    def _line(self, iteration: int, figures: str, seconds: float, method: str) -> None:
        if self._verbose and iteration >= self._next_line:
            if not self._has_heading:
                say(_HEADING)
            self._next_line, self._has_heading = 1.1 * iteration, True
            say(f"{iteration:9d}  {figures}  {seconds:8.3f}  {method}")

    def _advance(self, iteration: int, method: str, error: float, seconds: float) -> None:
        """The bar counts digits of accuracy."""
        if not (self._wants_bar and seconds > DELAY and _in_terminal()):
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=1.0, leave=False, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}")
        text = f"estimated error {error:.0e}" if self._proven is None else f"proven gap {self._proven:.1e}"
        error = max(error, self._tol)
        self._bar.n = math.log(error) / math.log(self._tol) if error < 1 else 0.0
        self._bar.set_description_str(f"{method}, iteration {iteration}, {text}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def with_bar(items: Sequence[Item], label: str) -> Iterable[Item]:
    if not _in_terminal():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, leave=False, delay=DELAY)
