"""The picture of one solve."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from compose.canvas import LARGEST_SHOWN, legend, loggable, new_figure

if TYPE_CHECKING:
    from compose.report.result import Record

_ERRORS = {"gap": "duality gap", "primal_residual": "primal residual", "dual_residual": "dual residual"}


def plot_history(history: Sequence["Record"], title: str) -> Any:
    # A run that went astray returns its best point, which is not where it ended.
    if any(record.objective == history[-1].objective != history[-2].objective for record in history[:-2]):
        history = history[:-1]
    figure = new_figure(9, 3.4)
    figure.suptitle(title)
    left, right = figure.subplots(1, 2, sharex=True)
    iterations = [record.iteration for record in history]
    style = {"marker": "." if len(history) <= 60 else ""}

    objective = np.array([record.objective for record in history])
    objective[~(np.abs(objective) < LARGEST_SHOWN)] = np.nan
    sizes = np.abs(objective[np.isfinite(objective)])
    if sizes.size and sizes.max() > 100 * sizes.min() > 0:
        positive = not (objective < 0).any()
        left.set_yscale(**({"value": "log"} if positive else {"value": "symlog", "linthresh": sizes.min()}))
    left.plot(iterations, objective, **style)
    left.set_ylabel("objective")

    curves = {label: loggable([getattr(record, name) for record in history]) for name, label in _ERRORS.items()}
    curves = {label: values for label, values in curves.items() if np.isfinite(values).any()}
    if curves:
        legend(right, [right.semilogy(iterations, values, **style)[0] for values in curves.values()], list(curves))
    else:
        right.text(0.5, 0.5, "all zero or infinite", ha="center", transform=right.transAxes)
    right.set_ylabel("relative error")

    for axes in (left, right):
        axes.set_xlabel("iteration")
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
    for earlier, later in zip(history, history[1:], strict=False):
        if earlier.method != later.method:
            right.axvline(earlier.iteration, color="grey", ls=":")
            left.axvline(earlier.iteration, color="grey", ls=":")
            place = {"rotation": 90, "ha": "right", "va": "top", "transform": left.get_xaxis_transform()}
            left.text(earlier.iteration, 0.97, f"{later.method} takes over", fontsize="small", **place)
    return figure
