"""The result of a race: a table and its plots."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canvas import legend, loggable, new_figure, verbatim
from compose.expressions.base import UsageError
from compose.report.notebook import html_row, html_table

_AXES = {"iterations": "iteration", "applications": "operator applications", "seconds": "seconds"}
_HEADINGS = ("method", "status", "iterations", "applications", "seconds", "error")
#: The errors that a plot shows: from rounding to well beyond any starting point's.
SMALLEST_ERROR, DIVERGED_ERROR = 1e-16, 1e6


@dataclass(frozen=True, eq=False)
class Bound:
    """What a theorem bounds, as `measured` after each iteration, and the `limit` that it proves."""

    quantity: str
    statement: str
    source: str
    measured: Array = field(repr=False)
    limit: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Run:
    """One entry of a race. `history` has "error", "applications" and "seconds" after each iteration."""

    label: str
    method: str
    status: str
    #: Why a run with the status `user_limit` ended.
    note: str
    value: float
    error: float
    history: Mapping[str, Array] = field(repr=False)
    bound: Bound | None = field(repr=False)

    @property
    def iterations(self) -> int:
        return len(self.history["error"])

    @property
    def applications(self) -> int:
        return int(self.history["applications"].max(initial=0))

    @property
    def seconds(self) -> float:
        return float(self.history["seconds"].max(initial=0.0))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`comparison[label]` is one run. `skipped` has the reason for each method that does not apply."""

    runs: Sequence[Run]
    skipped: Mapping[str, str]
    #: The optimal value from a tight solve; None if there is none.
    reference: float | None

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs)

    def __getitem__(self, label: str) -> Run:
        for run in self.runs:
            if run.label == label:
                return run
        raise KeyError(self.skipped.get(label) or f"No run is labelled {label!r}: {[run.label for run in self.runs]}")

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (
                run.label if run.method in run.label or "auto" not in run.label else f"{run.label} ({run.method})",
                run.status + f" ({run.note})" * bool(run.note),
                *(str(run.iterations), str(run.applications), f"{run.seconds:.2g}", f"{run.error:.1e}"),
            )
            for run in self.runs
        ]

    def _caption(self) -> str:
        if self.reference is None:
            errors = "There is no reference solution, so errors are the optimality test's own estimates."
        else:
            errors = f"Errors are relative to the optimal value {self.reference:.10g}, and include violations."
        return f"{errors}\nApplications are products with a linear map; solves and sweeps show only in the seconds."

    def __repr__(self) -> str:
        rows = [_HEADINGS, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        widths[0] = max([widths[0], *map(len, self.skipped)])
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>>>", widths)) for row in rows]
        lines += [f"{label:<{widths[0]}}  does not apply: {reason}" for label, reason in self.skipped.items()]
        return "\n".join([*lines, self._caption()])

    def _repr_html_(self) -> str:
        skipped = [html_row([label, f"does not apply: {why}"], span=5) for label, why in self.skipped.items()]
        return html_table([html_row(_HEADINGS, "th"), *map(html_row, self._rows()), *skipped], self._caption())

    def plot(self, by: str = "iterations", bounds: bool = True) -> Any:
        """Draw the errors against "iterations", "applications" or "seconds", and return the figure.

        With `bounds`, each run that a theorem covers also gets a panel with the theorem's quantity and its bound.
        """
        if by not in _AXES:
            raise UsageError(f"by must be one of {', '.join(map(repr, _AXES))}, not {by!r:.40}.")
        styled = [(run, {"color": f"C{at % 10}", "ls": ("-", "-.")[at // 10 % 2]}) for at, run in enumerate(self.runs)]
        proven = [(run, style) for run, style in styled if bounds and run.bound]
        columns = min(len(proven), 2 if len(proven) == 4 else 3) or 1
        rows = math.ceil(len(proven) / columns)
        figure = new_figure(9, 3.6 + 2.6 * rows)
        top, *below = figure.subfigures(2, height_ratios=[3.6, 2.6 * rows]) if rows else [figure]
        _draw_errors(top.subplots(), styled, by)
        for at, (run, style) in enumerate(proven, 1):
            _draw_bound(below[0].add_subplot(rows, columns, at), run, style, by)
        return figure


def _is_measured(run: Run, by: str) -> bool:
    """A run that works by linear solves or by sweeps would look free by its count of applications."""
    return by != "applications" or run.applications >= max(run.iterations, 1)


def _progress(run: Run, by: str) -> Array:
    return np.arange(1, run.iterations + 1) if by == "iterations" else run.history[by]


def _draw_errors(axes: Any, styled: Sequence[tuple[Run, dict[str, str]]], by: str) -> None:
    lines, labels = [], []
    for run, style in styled:
        progress, errors = _progress(run, by), np.maximum(run.history["error"], SMALLEST_ERROR)
        shown = len(errors) if _is_measured(run, by) else 0
        note = "its work is not in products" if len(errors) > shown else run.note * (run.note == "diverged")
        if shown and note and (beyond := np.flatnonzero(~(errors <= DIVERGED_ERROR * max(errors[0], 1)))).size:
            shown = int(beyond[0]) + 1
        lines += axes.plot(progress[:shown], loggable(errors[:shown]), marker="." * (shown <= 20), **style)
        if shown and note:
            axes.plot(progress[shown - 1], loggable(errors[shown - 1]), "x", color=style["color"])
        labels.append(run.label + f" ({note})" * bool(note))
    axes.set(xlabel=_AXES[by], ylabel="relative error")
    if any(np.isfinite(line.get_ydata()).any() for line in lines):
        axes.set_yscale("log")
        lengths = [line.get_xdata()[-1] for line in lines if len(line.get_xdata())]
        if max(lengths) > 50 * min(lengths):
            axes.set_xscale("log")
    axes.grid(alpha=0.3)
    legend(axes, lines, labels, loc="upper left", bbox_to_anchor=(1.01, 1.0))


def _draw_bound(axes: Any, run: Run, style: dict[str, str], by: str) -> None:
    assert run.bound is not None
    by = by if _is_measured(run, by) else "iterations"
    bound, progress = run.bound, _progress(run, by)[: len(run.bound.limit)]
    curves = loggable(bound.measured), loggable(bound.limit)
    lines = axes.plot(progress, curves[0], **style) + axes.plot(progress, curves[1], "--", color="grey")
    if np.isfinite(curves).any():
        axes.set(xscale="log", yscale="log")
        # Room for the legend.
        low, high = axes.get_ylim()
        axes.set_ylim(bottom=low * (low / high) ** 0.3)
    axes.set_xlabel(_AXES[by])
    axes.grid(alpha=0.3)
    verbatim(axes.set_title("", fontsize="small"), f"{textwrap.shorten(run.label, 45)}\n{bound.source}")
    legend(axes, lines, [bound.quantity, f"bound {bound.statement}"], loc="lower left")
