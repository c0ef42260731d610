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
from compose.teaching.landscape import Landscape

_AXES = {"iterations": "iteration", "applications": "operator applications", "seconds": "seconds"}
_HEADINGS = ("method", "status", "iterations", "applications", "seconds", "error")
#: The errors that a plot shows: from rounding to well beyond any starting point's.
SMALLEST_ERROR, DIVERGED_ERROR = 1e-16, 1e6
#: Two curves hide each other if this share of their points are within so many decades. Errors below NOISE are alike.
MOSTLY, NEAR, SAME, NOISE = 0.8, 0.15, 1e-3, 1e-10
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0)}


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
    #: For a model of two variables, their values after each iteration.
    path: Array | None = field(default=None, repr=False)

    @property
    def iterations(self) -> int:
        return len(self.history["error"])

    @property
    def applications(self) -> int:
        return int(self.history["applications"].max(initial=0))

    @property
    def seconds(self) -> float:
        return float(self.history["seconds"].max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Sweep:
    """One entry's runs, at rising `values` of a step. Its theorem holds between the two values of `proven`."""

    label: str
    step: str
    values: Array
    runs: Sequence[Run] = field(repr=False)
    proven: tuple[float, float] | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`comparison[label]` is one run. `skipped` has the reason for each method that does not apply."""

    runs: Sequence[Run]
    skipped: Mapping[str, str]
    #: The optimal value from a tight solve; None if there is none.
    reference: float | None
    _landscape: Landscape | None = None
    sweeps: Sequence[Sweep] = ()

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
        twins = _twins(self.runs, "iterations").items()
        lines = [f"{run.label} {relation} with {other.label}." for run, (other, relation) in twins if not self.sweeps]
        work = "Applications are products with a linear map; solves and sweeps show only in the seconds."
        return "\n".join([*lines, errors, work])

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
        proven = [(run, style) for run, style in _styled(self.runs, {}) if bounds and run.bound]
        columns = min(len(proven), 2 if len(proven) == 4 else 3) or 1
        rows = math.ceil(len(proven) / columns)
        figure = new_figure(9, 3.6 + 2.6 * rows)
        top, *below = figure.subfigures(2, height_ratios=[3.6, 2.6 * rows]) if rows else [figure]
        _draw_errors(top.subplots(), self.runs, by)
        for at, (run, style) in enumerate(proven, 1):
            _draw_bound(below[0].add_subplot(rows, columns, at), run, style, by)
        return figure

    def plot_paths(self) -> Any:
        """For a model of two variables, draw each run's iterates over the contours, and return the figure."""
        if self._landscape is None:
            raise UsageError("plot_paths needs a model whose variables have two entries in all.")
        figure, twins = new_figure(7, 4.2), _twins(self.runs, "iterations")
        drawn = [(run, style) for run, style in _styled(self.runs, twins) if run.path is not None]
        axes, paths = figure.subplots(), [np.vstack([np.zeros(2), np.asarray(run.path)]) for run, _ in drawn]
        self._landscape.draw(axes, paths)
        # Paths often share a valley, so each is finer than the one beneath it.
        sizes = np.linspace(4, 11, len(drawn))[::-1]
        lines = [
            axes.plot(*path.T, marker=".", markersize=size, **style | {"lw": size / 6})[0]
            for path, (_, style), size in zip(paths, drawn, sizes, strict=True)
        ]
        legend(axes, lines, [run.label for run, _ in drawn], **_BESIDE)
        return figure

    def plot_sweep(self) -> Any:
        """Draw the iterations that each value of a swept step needs, with the theorem's range shaded."""
        if not self.sweeps:
            raise UsageError('No step was swept. Race an entry such as {"method": "ista", "steps": {"step": values}}.')
        figure = new_figure(min(9, 1.5 + 4.5 * len(self.sweeps)), 3.2)
        for axes, sweep in zip(figure.subplots(1, len(self.sweeps), squeeze=False)[0], self.sweeps, strict=True):
            _draw_sweep(axes, sweep)
        return figure


def _is_measured(run: Run, by: str) -> bool:
    """A run that works by linear solves or by sweeps would look free by its count of applications."""
    return by != "applications" or run.applications >= max(run.iterations, 1)


def _progress(run: Run, by: str) -> Array:
    return np.arange(1, run.iterations + 1) if by == "iterations" else run.history[by]


def _styled(runs: Sequence[Run], twins: Mapping[Run, tuple[Run, str]]) -> list[tuple[Run, dict[str, Any]]]:
    """A curve that lies on another is broken, so that both show."""
    styled: list[tuple[Run, dict[str, Any]]] = []
    for at, run in enumerate(runs):
        style: dict[str, Any] = {"color": f"C{at % 10}", "ls": ("-", "-.")[at // 10 % 2]}
        if run in twins:
            layer = sum(other in twins and twins[other][0] is twins[run][0] for other in runs[:at])
            style |= {"ls": (2 * layer, (2, 3 + 2 * layer)), "lw": 2.5}
        styled.append((run, style))
    return styled


def _twins(runs: Sequence[Run], by: str) -> dict[Run, tuple[Run, str]]:
    """For each run that would hide an earlier one's curve: that run, and how the two are related."""
    twins: dict[Run, tuple[Run, str]] = {}
    shown = [run for run in runs if _is_measured(run, by) and run.iterations]
    for at, run in enumerate(shown):
        for other in (each for each in shown[:at] if each not in twins):
            ours, theirs = (np.log10(np.clip(each.history["error"], NOISE, 1e100)) for each in (run, other))
            here, there = _progress(run, by), _progress(other, by)
            if not (common := here <= there[-1]).any():
                continue
            apart = np.abs(ours[common] - np.interp(here[common], there, theirs))
            if min(here[-1], there[-1]) >= max(here[-1], there[-1]) / 2 and np.mean(apart <= NEAR) >= MOSTLY:
                twins[run] = other, "coincides" if apart.max() <= SAME else "nearly coincides"
                break
    return twins


def _draw_errors(axes: Any, runs: Sequence[Run], by: str) -> None:
    lines, labels, twins = [], [], _twins(runs, by)
    for run, style in _styled(runs, twins):
        if not _is_measured(run, by):
            continue
        progress, errors = _progress(run, by), np.maximum(run.history["error"], SMALLEST_ERROR)
        shown, note = len(errors), run.note * (run.note == "diverged")
        if shown and note and (beyond := np.flatnonzero(~(errors <= DIVERGED_ERROR * max(errors[0], 1)))).size:
            shown = int(beyond[0]) + 1
        lines += axes.plot(progress[:shown], loggable(errors[:shown]), marker="." * (shown <= 20), **style)
        if shown and note:
            axes.plot(progress[shown - 1], loggable(errors[shown - 1]), "x", color=style["color"])
        twin = f"\n({twins[run][1]} with {twins[run][0].label})" if run in twins and not note else ""
        labels.append(run.label + f" ({note})" * bool(note) + twin)
    axes.set(xlabel=_AXES[by], ylabel="relative error")
    if unmeasured := ", ".join(run.label for run in runs if not _is_measured(run, by)):
        caption = f"Not shown, because their work is in solves, proxes or sweeps and not in products: {unmeasured}"
        place = {"xycoords": axes.xaxis.label, "xytext": (0, -4), "textcoords": "offset points"}
        verbatim(axes.annotate("", (0.5, 0), ha="center", va="top", size="small", **place), textwrap.fill(caption, 90))
    if any(np.isfinite(line.get_ydata()).any() for line in lines):
        axes.set_yscale("log")
        lengths = [line.get_xdata()[-1] for line in lines if len(line.get_xdata())]
        if max(lengths) > 50 * min(lengths):
            axes.set_xscale("log")
    axes.grid(alpha=0.3)
    legend(axes, lines, labels, **_BESIDE)


def _draw_sweep(axes: Any, sweep: Sweep) -> None:
    counts = np.array([max(run.iterations, 1) for run in sweep.runs], dtype=float)
    passed = np.array([run.status == "optimal" for run in sweep.runs])
    shown = {"optimal": axes.plot(sweep.values, np.where(passed, counts, np.nan), ".-")[0]}
    if not passed.all():
        at_top = {"transform": axes.get_xaxis_transform(), "color": "C3"}
        shown["did not finish"] = axes.plot(sweep.values[~passed], [0.96] * (~passed).sum(), "x", **at_top)[0]
    if sweep.proven:
        shown["the theorem's range"] = axes.axvspan(*sweep.proven, color="C2", alpha=0.15, linewidth=0)
    is_wide = sweep.values[-1] > 50 * sweep.values[0] > 0
    axes.set(xscale="log" if is_wide else "linear", yscale="log" if passed.any() else "linear", ylabel="iterations")
    axes.margins(y=0.15)
    axes.grid(alpha=0.3)
    verbatim(axes.xaxis.label, sweep.step)
    verbatim(axes.set_title(""), sweep.label)
    legend(axes, list(shown.values()), list(shown), loc="best")


def _draw_bound(axes: Any, run: Run, style: dict[str, Any], by: str) -> None:
    assert run.bound is not None
    by = by if _is_measured(run, by) else "iterations"
    bound, progress = run.bound, _progress(run, by)[: len(run.bound.limit)]
    curves = loggable(bound.measured), loggable(bound.limit)
    lines = axes.plot(progress, curves[0], **style) + axes.plot(progress, curves[1], "--", color="grey")
    if np.isfinite(curves).any():
        axes.set(xscale="log", yscale="log")
        axes.tick_params(which="minor", labelbottom=False)
        # Room for the legend.
        low, high = axes.get_ylim()
        axes.set_ylim(bottom=low * (low / high) ** 0.3)
    axes.set_xlabel(_AXES[by])
    axes.grid(alpha=0.3)
    verbatim(axes.set_title("", fontsize="small"), f"{textwrap.shorten(run.label, 45)}\n{bound.source}")
    legend(axes, lines, [bound.quantity, f"bound {bound.statement}"], loc="lower left")
