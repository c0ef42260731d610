"""The objective of a model of two variables, and the iterates' paths over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form
from compose.canvas import verbatim
from compose.functions import Box

#: Points along each side of the picture, and the contours that are drawn through them.
GRID, CONTOURS = 70, 12
#: The picture leaves out iterates that are this many times as far from the solution as the start is.
FARTHEST = 4.0


@dataclass(frozen=True, eq=False)
class Landscape:
    """The model's two entries lead the form's vector. Any others are defined by them."""

    form: Form
    names: Sequence[str]
    solution: Array | None

    def _at(self, point: Array) -> tuple[float, float, list[float]]:
        """The objective, the distance from the inequalities, and the residuals of the equations."""
        x = self.form.tightened(np.concatenate([point, np.zeros(self.form.size - 2)]))
        outside, residuals = 0.0, []
        for term in (term for term in self.form.terms if not term.function.full_domain):
            u = term.argument(x)
            if isinstance(term.function, Box) and term.function.is_equation:
                residuals += list(u - term.function.lower)
            else:
                outside = max(outside, float(np.abs(u - term.function.nearest(u)).max()))
        return self.form.objective(x), outside, residuals

    def _window(self, paths: Sequence[Array]) -> tuple[Array, Array]:
        points = np.concatenate([np.zeros((1, 2)), *paths])
        points = points[np.isfinite(points).all(axis=1)]
        if self.solution is not None:
            reach = FARTHEST * (np.linalg.norm(self.solution) or np.inf)
            points = np.vstack([points[np.linalg.norm(points - self.solution, axis=1) <= reach], self.solution])
        low, high = points.min(axis=0), points.max(axis=0)
        half = np.maximum(0.65 * (high - low), 0.4 * ((high - low).max() or 1.0))
        return (low + high) / 2 - half, (low + high) / 2 + half

    def draw(self, axes: Any, paths: Sequence[Array]) -> None:
        """The contours around these paths. What the inequalities exclude is grey, and an equation is a line."""
        low, high = self._window(paths)
        across, up = np.linspace(low, high, GRID).T
        with np.errstate(all="ignore"):
            found = [self._at(np.array([a, b])) for b in up for a in across]
        values, outside, residuals = (np.reshape(each, (GRID, GRID, -1)) for each in zip(*found, strict=True))
        values = np.ma.masked_invalid(values[..., 0])
        if values.count() and values.max() > values.min():
            levels = np.unique(np.quantile(values.compressed(), np.linspace(0.07, 0.97, CONTOURS) ** 2))
            axes.contour(across, up, values, levels, colors="darkgrey", linewidths=0.7, linestyles="solid")
        if (most := outside.max()) > 0:
            axes.contourf(across, up, outside[..., 0], [1e-9 * most, 2 * most], colors="grey", alpha=0.2)
        for residual in np.moveaxis(residuals, 2, 0):
            if residual.min() < 0 < residual.max():
                axes.contour(across, up, residual, [0.0], colors="black", linewidths=1.0)
        if self.solution is not None:
            axes.plot(*self.solution, "k*", markersize=11, zorder=3)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        verbatim(axes.xaxis.label, self.names[0])
        verbatim(axes.yaxis.label, self.names[1])
