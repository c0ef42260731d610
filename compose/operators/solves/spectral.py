"""Systems that are diagonal, as they stand or after a fast change of basis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from compose.arrays import EPSILON, Array, Weights
from compose.operators.axes import along
from compose.operators.base import CALL_COST, Operator
from compose.operators.solves.base import Equations, Method, Solve, reciprocal
from compose.operators.structure import Axis, common_bases
from compose.operators.transforms import fft, staggered, transform_cost, workers


class Diagonal(Method):
    kind = "diagonal"

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.solve_cost = CALL_COST + 2.0 * equations.columns
        self.factor_cost = 4 * self.solve_cost + equations.product_cost / 2

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        return None if equations.coupling else cls(equations)

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        inverse = reciprocal(self.equations.diagonal_part(weights, shift))
        return lambda rhs: inverse * rhs


class Spectral(Method):
    def __init__(self, equations: Equations, bases: dict[Axis, str | Operator], values: list[Weights]) -> None:
        super().__init__(equations)
        self._values, size = values, equations.columns
        # The axes cut the flat vector into a grid; whatever lies between them is one more axis.
        strides = sorted({1, size, *(axis.after for axis in bases), *(axis.after * axis.length for axis in bases)})[
            ::-1
        ]
        self._grid = tuple(outer // inner for outer, inner in zip(strides, strides[1:], strict=False))
        self._cosines, self._waves = (
            sorted(strides.index(axis.after) - 1 for axis, basis in bases.items() if basis == name and axis.length > 1)
            for name in ("DCT", "FFT")
        )
        self._others = {axis: basis for axis, basis in bases.items() if isinstance(basis, Operator)}
        names = [name for name, axes in (("DCT", self._cosines), ("FFT", self._waves)) if axes]
        names += [basis.describe() for basis in self._others.values()]
        self.kind = f"diagonal under the {' and the '.join(names)}"
        lengths = [self._grid[axis] for axis in self._cosines + self._waves] + [axis.length for axis in self._others]
        self.solve_cost = 2 * sum(transform_cost(size, length) for length in lengths)
        self.ends_search = len(lengths) > 1
        self.factor_cost = (4 + len(values)) * (CALL_COST + 4.0 * size)

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        if not equations.uniform:
            return None
        spectra = [spectrum for spectrum in equations.spectra if spectrum is not None]
        bases = common_bases(spectra) if len(spectra) == len(equations.operators) else None
        return None if bases is None else cls(equations, bases, [spectrum.values for spectrum in spectra])

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        total = np.zeros(self.equations.columns) + shift
        for weight, values in zip(weights, self._values, strict=True):
            total += weight * values
        inverse = reciprocal(total, EPSILON).reshape(self._grid)
        if self._waves:  # A real array's transform keeps half of its last axis.
            inverse = inverse.take(np.arange(self._grid[self._waves[-1]] // 2 + 1), self._waves[-1])
        return lambda rhs: self._filter(inverse, rhs)

    def _filter(self, response: Array, x: Array) -> Array:
        for axis, basis in self._others.items():
            x = along(basis.apply_many, x, axis)
        x = x.reshape(self._grid)
        shared: dict[str, Any] = {"workers": workers(self.solve_cost / 2)}
        cosines = {"axes": self._cosines, "norm": "ortho", "overwrite_x": True, **shared}
        if self._cosines:
            x = fft().dctn(staggered(x), **cosines)
        if self._waves:
            waves = fft().rfftn(x, axes=self._waves, **shared)
            waves *= response
            x = fft().irfftn(waves, [self._grid[axis] for axis in self._waves], self._waves, overwrite_x=True, **shared)
        else:
            x = np.multiply(x, response, out=x if self._cosines else None)
        if self._cosines:
            x = fft().idctn(x, **cosines)
        x = x.reshape(-1)
        for axis, basis in self._others.items():
            x = along(basis.adjoint_many, x, axis)
        return x
