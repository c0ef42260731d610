"""The terms of a form that compiled passes can take whole: differences, masks and scalings under simple proxes."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array, Weights, compact
from compose.atoms import Abs, Huber, Norm2, Pinball, Square, SquaredHinge
from compose.backends.splits.parts import ComposedPart, Duals, Part, ProxPart
from compose.backends.splits.runs import Runs, find_runs
from compose.canonical.form import Form, Point, Term
from compose.functions import Box, Function, WeightedSum
from compose.kernels.stencils import TILE, dual_pass, primal_pass
from compose.kernels.threads import in_parallel, ranges, thread_count
from compose.operators import CALL_COST, split_diagonal

#: With fewer variables than this, a solve in NumPy is over before Numba has loaded.
FUSED_FROM = 1 << 14
#: With more entries than this in a row, Gershgorin's bound is loose. Wider groups do not fit in the cache.
MOST_ENTRIES, MOST_WIDTH = 6, 32
#: A stored matrix whose runs are shorter than this on average is not that of a grid.
SHORTEST_RUN = 8
#: The work of both passes for each entry of the maps, and for each row and column.
ENTRY_COST, LINE_COST = 1.2, 3.0


class DualSet(NamedTuple):
    """A conjugate that is softness·y²/(2·radius) on a ball of that radius, or on that multiple of an interval."""

    radii: Weights
    low: float = -math.inf
    high: float = math.inf
    softness: float = 0.0
    is_ball: bool = False


def _dual_set(function: Function) -> DualSet | None:
    if isinstance(function, Box) and function.homogeneous:
        low, high = (compact(np.ravel(end)) for end in function.dual_interval())
        return None if np.ndim(low) or np.ndim(high) else DualSet(1.0, float(low), float(high))
    if not isinstance(function, WeightedSum):
        return None
    atom = function.atom
    if isinstance(atom, Norm2) and function.width <= MOST_WIDTH:
        return DualSet(function.weights, is_ball=True)
    if isinstance(atom, Abs | Pinball | Square | SquaredHinge | Huber) and function.separable:
        return DualSet(function.weights, *atom.slopes, 1 / atom.lipschitz if atom.smooth else 0.0)
    return None


def is_fusable(term: Term) -> bool:
    operator = term.operator
    if operator.entries > MOST_ENTRIES * operator.shape[0] or _dual_set(term.function) is None:
        return False
    if operator.is_structured or (select := operator.selection()) is None:
        return operator.is_structured or SHORTEST_RUN * Stencil(term).runs.length.size <= operator.entries
    return select.is_contiguous


def step_cost(form: Form, indices: Sequence[int]) -> float:
    """The work of one primal and one dual pass."""
    terms = [form.terms[index] for index in indices]
    rows = sum(ENTRY_COST * t.operator.entries + LINE_COST * t.function.size + 10 * CALL_COST for t in terms)
    return rows + LINE_COST * form.size + 10 * CALL_COST


class Stencil:
    """A term as runs. Its rows are laid out as a table with one layer for each member of a group."""

    def __init__(self, term: Term) -> None:
        self.term, function, dual_set = term, term.function, _dual_set(term.function)
        assert dual_set is not None
        self.dual_set = dual_set
        width, self._is_layered = getattr(function, "width", 1), getattr(function, "strided", False)
        self.shape = (width, groups := function.size // width)
        layers = [
            slice(k * groups, (k + 1) * groups) if self._is_layered else slice(k, None, width) for k in range(width)
        ]
        weights, core, columns = split_diagonal(term.operator)
        #: Weights that differ from row to row would break the runs, so they stay outside.
        self.weights = weights if np.ndim(weights) and not np.ndim(columns) else None
        if self.weights is None:
            self.runs, self.bound = find_runs(term.operator, layers, 1.0)
        else:
            self.weights = weights * columns
            self.runs, self.bound = find_runs(core, layers, self.weights)

    def layered(self, rows: Array) -> Array:
        return rows.reshape(self.shape) if self._is_layered else rows.reshape(self.shape[::-1]).T

    def flat(self, table: Array) -> Array:
        return np.array(table if self._is_layered else table.T, float, order="C").reshape(-1)


def _listed(runs: Runs, tiles: Array, to: Array, at: Array, count: int) -> tuple[Array, Array]:
    """Unsigned places spare the loops their tests for negative ones, without which they would not be vectorised."""
    table = np.column_stack([to, at, runs.length, runs.spacing]).astype(np.uint64)
    return np.searchsorted(tiles, np.arange(count + 1)), table


def _in_threads(task: Callable[[int, int], Any], tiles: int, work: float) -> None:
    if (threads := thread_count(work)) > 1:
        in_parallel(task, ranges(tiles, threads), threads)
    else:
        task(0, tiles)


class FusedPart(ComposedPart):
    """g(x) + P(Mx + offset), where every term of P is fusable, with the state of one run.

    `y` is where the next dual step starts, and `new_y` where the last one ended.
    """

    def __init__(self, form: Form, indices: Sequence[int], primal: ProxPart, start: Point) -> None:
        super().__init__(form, indices)
        self.primal, self.stencils, self.cost = primal, [Stencil(term) for term in self.terms], step_cost(form, indices)
        self._clips, self.y = self.clips(primal), np.zeros(self.size)
        for index, stencil, table in zip(self.indices, self.stencils, self.tables(self.y), strict=True):
            if (dual := start.duals[index]) is not None:
                table[...] = stencil.layered(dual)
        self.new_y = self.y.copy()

    def tables(self, y: Array) -> list[Array]:
        return [y[rows].reshape(each.shape) for rows, each in zip(self.slices, self.stencils, strict=True)]

    def new_duals(self) -> Duals:
        tables = zip(self.indices, self.stencils, self.tables(self.new_y), strict=True)
        return {index: stencil.flat(table) for index, stencil, table in tables}

    def sizes(self) -> list[float]:
        """The largest of each kind of number that the passes are given."""
        given: list[tuple] = [(s.runs.factor, s.weights, s.term.offset, s.dual_set.radii) for s in self.stencils]
        given.append((self.y, *self._primal_limits))
        arrays = (np.abs(values) for group in given for values in group if values is not None)
        return [float(np.max(each, where=np.isfinite(each), initial=0.0)) for each in arrays]

    def convert(self, precision: type) -> None:
        """Lay the passes out for this precision. It must be called before the first."""
        self.y, self.new_y = self.y.astype(precision, copy=False), self.new_y.astype(precision, copy=False)
        self._lay_out()

    def coefficients(self, values: Weights) -> Array:
        """As the passes take them: one tile stands for all if they are even. Infinities become the largest number."""
        values, largest = compact(np.atleast_1d(values)), np.finfo(self.y.dtype).max
        return np.clip(values if np.ndim(values) else np.full(TILE, values), -largest, largest).astype(self.y.dtype)

    def slope(self, step: Weights, linear: Weights = 0.0, curvature: Weights = 0.0) -> tuple[Array, Array, Array]:
        return self.coefficients(step), self.coefficients(linear), self.coefficients(curvature)

    def _lay_out(self) -> None:
        precision = self.y.dtype
        self._nothing = nothing = np.zeros(0, precision)
        weights = np.ones(self.size * any(each.weights is not None for each in self.stencils), precision)
        self._ascents, parts = [], []
        for each, rows in zip(self.stencils, self.slices, strict=True):
            own, groups, dual = nothing, each.shape[1], each.dual_set
            if each.weights is not None:
                own = weights[rows]
                own[:] = each.layered(np.asarray(each.weights)).ravel()
            runs, tiles = each.runs.cut(each.runs.group, 1)
            count = math.ceil(groups / TILE)
            listed = _listed(runs, tiles, runs.group + (runs.layer - tiles) * TILE, runs.column, count)
            offset = nothing if each.term.offset is None else each.layered(each.term.offset).astype(precision).ravel()
            term = offset, self.coefficients(dual.radii), self.coefficients(np.array(dual[1:4])), dual.is_ball
            self._ascents.append(((*listed, runs.factor.astype(precision), own), term, count))
            parts.append(each.runs._replace(group=rows.start + each.runs.layer * groups + each.runs.group))
        runs = Runs.joined(parts)
        (runs, tiles), self._tiles = runs.cut(runs.column, runs.spacing), math.ceil(self.form.size / TILE)
        listed = _listed(runs, tiles, runs.column - tiles * TILE, runs.group, self._tiles)
        self._descent = (*listed, runs.factor.astype(precision), weights)
        self._limits = tuple(nothing if each is None else self.coefficients(each) for each in self._primal_limits)

    @staticmethod
    def clips(primal: Part) -> bool:
        """Whether the primal pass can take the prox of g."""
        return all(
            isinstance(t.function, Box) or (t.function.separable and t.function.homogeneous) for t in primal.terms
        )

    @cached_property
    def _primal_limits(self) -> list[Weights | None]:
        """The slopes of g on either side of its kinks, those kinks, and its bounds."""
        slopes = bounds = None
        for term, select in zip(self.primal.terms * self._clips, self.primal.selections, strict=False):
            if isinstance(box := term.function, Box):
                limits = bounds = np.repeat([[-np.inf], [np.inf]], self.form.size, 1) if bounds is None else bounds
                ends = [(end - term.shift) / select.weights for end in (box.lower, box.upper)]
            else:
                limits = slopes = np.zeros((3, self.form.size)) if slopes is None else slopes
                ends = [end * select.weights for end in term.function.dual_interval()]
                limits[2, select.key] = -term.shift / select.weights
            limits[0, select.key], limits[1, select.key] = np.minimum(*ends), np.maximum(*ends)
        rows = [*([None] * 3 if slopes is None else slopes), *([None] * 2 if bounds is None else bounds)]
        return [None if row is None else compact(row) for row in rows]

    def _primal_pass(self, y: Array, slope: tuple, limits: tuple, vectors: tuple, relaxation: float) -> None:
        share = np.array([relaxation], y.dtype) if relaxation else self._nothing
        _in_threads(partial(primal_pass, self._descent, y, slope, limits, vectors, share), self._tiles, self.cost / 3)

    def forward(self, x: Array, slope: tuple[Array, Array, Array], y: Array) -> Array:
        """x - step·(Mᵀy + linear + curvature·x), for those three in a `slope`."""
        out = np.empty_like(x)
        self._primal_pass(y, slope, (self._nothing,) * 5, (x, out), 0.0)
        return out.astype(float, copy=False)

    def descend(self, x: Array, slope: tuple[Array, Array, Array], out: Array, relaxation: float = 0.0) -> None:
        """Write the prox of g at `forward` to `out`. With a `relaxation`, write its reflection instead, and move x."""
        if self._clips:
            self._primal_pass(self.y, slope, self._limits, (x, out), relaxation)
            return
        out[:] = self.primal.prox(self.forward(x, slope, self.y), compact(slope[0].astype(float)))
        if relaxation:
            move = out - x
            out += move
            x += relaxation * move

    def ascend(self, x: Array, steps: Array, relaxation: float = 1.0, momentum: float = 0.0) -> None:
        """One dual step at x, of its own length for each term."""
        states = zip(self.tables(self.y), self.tables(self.new_y), strict=True)
        for (stencil, term, tiles), state, step in zip(self._ascents, states, steps, strict=True):
            task = partial(dual_pass, stencil, x, term, state, np.array([step, relaxation, momentum], x.dtype))
            _in_threads(task, tiles, 2 / 3 * self.cost * state[0].size / self.size)
