"""Dual ascent for total-variation denoising of a large image, in a fused loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from compose.arrays import Array, Shape, dot
from compose.atoms import Abs, Norm2
from compose.backends.base import CALL_COST, Estimate, Iterate, Step
from compose.backends.certificate.optimality import PROVEN_ROOM
from compose.backends.dual_ascent import DualAscent
from compose.backends.momentum import Momentum
from compose.backends.split import assemble
from compose.backends.strongly_convex import Cover, DiagonalQuadratic
from compose.canonical.form import Form, Point, Term
from compose.functions import Box, WeightedSum
from compose.kernels.denoise import denoising_objective, denoising_step
from compose.operators import Select, split_diagonal
from compose.operators.differences import COMPILED_FROM, ImageGradient
from compose.operators.products import Chain

#: The loop measures its own duality gap once in this many iterations.
GAP_PERIOD = 4


@dataclass(frozen=True)
class Variation:
    """A term that is weight·TV(x). Its map is `gain` times the gradient, less the last `trim` row and column."""

    grid: Shape
    weight: float
    gain: float
    isotropic: bool
    trim: int

    def counted(self, field: Array) -> Array:
        """The view of a (2, rows, columns) array that the term's map keeps."""
        return field[:, :-1, :-1] if self.trim else field


def _variation(term: Term) -> Variation | None:
    function, (gain, core, columns) = term.function, split_diagonal(term.operator)
    *outer, gradient = core.factors if isinstance(core, Chain) else (core,)
    if not (isinstance(gradient, ImageGradient) and isinstance(function, WeightedSum) and term.offset is None):
        return None
    if len(gradient.grid) != 2 or min(gradient.grid) < 2 or any(map(np.ndim, (gain, columns, function.weights))):
        return None
    isotropic = isinstance(function.atom, Norm2) and function.width == 2 and function.strided
    if not (isotropic or isinstance(function.atom, Abs)) or not function.weights:
        return None
    gain = float(gain * columns)
    found = Variation(gradient.grid, float(function.weights) * abs(gain), gain, isotropic, len(outer))
    if not outer:
        return found
    select, kept = outer[0], found.counted(np.arange(gradient.shape[0]).reshape(2, *gradient.grid)).ravel()
    trims = len(outer) == 1 and isinstance(select, Select) and np.array_equal(select.index, kept)
    return found if trims and np.all(select.weights == 1) else None  # type: ignore[attr-defined]


def _bounds(terms: list[Term]) -> tuple[float, float] | None:
    """The one interval to which these terms confine every pixel."""
    if not terms:
        return -math.inf, math.inf
    box, select = terms[0].function, terms[0].selection
    if not (isinstance(box, Box) and select is not None and select.is_identity and terms[0].offset is None):
        return None
    return (float(np.min(box.lower)), float(np.max(box.upper))) if _even(box.lower) and _even(box.upper) else None


def _even(values: Array | float) -> bool:
    return bool(np.min(values) == np.max(values))


def dual_ascent_for(form: Form, cover: Cover, tol: float) -> DualAscent:
    """The fused loop where it applies, else the general one."""
    general = DualAscent(form, cover, tol)
    if form.size < COMPILED_FROM or cover.kind is not DiagonalQuadratic or len(general.composed.terms) != 1:
        return general
    variation, bounds = _variation(general.composed.terms[0]), _bounds(general.f.folded.terms)
    if variation is None or bounds is None or np.ndim(general.f.diagonal):
        return general
    return GridAscent(general, variation, bounds)


class GridAscent(DualAscent):
    """The step is the proven μ/8, and a restart comes one iteration late. Duals are kept divided by μ."""

    def __init__(self, general: DualAscent, variation: Variation, bounds: tuple[float, float]) -> None:
        super().__init__(general.form, general.cover, general.tol)
        self.f = general.f
        self.variation, self.bounds = variation, bounds

    def estimate(self) -> Estimate:
        return replace(super().estimate(), per_iteration=4 * CALL_COST + 12.0 * self.form.size)

    def first_step(self) -> Step:
        return Step(self.f.modulus / (8 * self.variation.gain**2), "μ/‖A‖², with 8 for a gradient's squared norm")

    def techniques(self) -> list[str]:
        return [
            "FISTA on the dual, with restarts, in one compiled pass over the image for each iteration",
            "the better of the last and the averaged primal point",
        ]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        tv, mu, tol = self.variation, self.f.modulus, self.tol
        centre = (self.f.slope_at_origin / -mu).reshape(tv.grid)
        problem = (tv.weight / mu, tv.isotropic, tv.trim)
        y = np.zeros((2, *tv.grid))
        tv.counted(y)[...] = self.composed.stacked_dual(start).reshape(tv.counted(y).shape) * (tv.gain / mu)
        y[0, -1] = y[1, :, -1] = 0.0
        base, x, mean = y.copy(), np.empty(tv.grid), np.zeros(tv.grid)
        gradient, momentum, agreement, is_near = ImageGradient(tv.grid), Momentum(), 0.0, False

        def best() -> tuple[float, Array]:
            values = [denoising_objective(centre, *problem, each) for each in (x, mean)]
            return min(values), x if values[0] <= values[1] else mean

        for k in count(1):
            weight = momentum.next_weight(overshot=agreement < 0)
            agreement = denoising_step(centre, self.bounds, *problem, weight, 4 / (k + 3), y, base, x, mean)
            # A test costs many iterations. Until the gap is small, let only a few through, to watch for a stall.
            ripe = None if is_near or (k >= 64 and k.bit_count() == 1) else False
            if not is_near and k % GAP_PERIOD == 0:
                value = best()[0]
                if value - self._dual_value(centre.ravel(), gradient.adjoint(y.ravel())) <= PROVEN_ROOM * tol * value:
                    ripe = is_near = True
            point = partial(self._grid_point, best, y)
            yield Iterate(point, {"x": x.ravel(), "y": y.ravel()}, ripe)

    def _dual_value(self, centre: Array, pull: Array) -> float:
        if not self.f.folded:
            return dot(pull, centre) - dot(pull, pull) / 2
        x = np.clip(centre - pull, *self.bounds)
        misfit = x - centre
        return dot(misfit, misfit) / 2 + dot(pull, x)

    def _grid_point(self, best: Callable[[], tuple[float, Array]], y: Array) -> Point:
        dual = (self.variation.counted(y) * (self.f.modulus / self.variation.gain)).ravel()
        duals = self.composed.duals(dual)
        if self.f.folded:
            slope = -self.composed.operator.adjoint(dual)
            duals |= self.f.duals(slope, self.f.minimiser(slope))
        return assemble(self.form, best()[1].flatten(), duals)
