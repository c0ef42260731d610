"""The accelerated form of EGADM and GADM: the same iteration in coordinates where every step is one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import count

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, compact, dot, length
from compose.backends.accelerated.anderson import Anderson
from compose.backends.accelerated.penalties import COSTLY, AdaptivePenalties, first_penalties, quotient
from compose.backends.accelerated.whitening import diagonal_whitener, whitener, whitening_cost
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.primal_fista import EARLY_ITERATIONS
from compose.backends.splits.equilibration import gram_scale, typical, weighted_rows
from compose.backends.splits.parts import Part, ProxPart
from compose.backends.splits.stack import finite
from compose.backends.splits.strongly_convex import term_hessian
from compose.backends.splits.two_block import TwoBlocks
from compose.backends.splitting import Accelerated, LazyNames
from compose.canonical.form import Form, Point, Term
from compose.operators import CALL_COST, Dense, Operator, chain, diagonal, scale, transpose
from compose.operators.matrices import evened, to_dense

#: Its iterations are costly beside their vectors, so a long history of secants pays.
MEMORY = 20
#: The metrics that a run is expected to need, and the iterations before its travel says anything.
METRICS, SETTLING = 2, 5
#: A factorisation is made if it costs no more than this many iterations, or than this much work (about 20 ms).
WORTH_ITERATIONS, NEGLIGIBLE_WORK = 300, 8e7
#: In y's metric, the weight of the smooth part's curvature, and that of the constraint once its rows are white.
CURVATURE_WEIGHT, COUPLING_WEIGHT = 1.5, 0.05
#: The local curvature counts as at least this share of its bound, which grows by the factor where that is too flat.
FIRST_FLOOR, FLOOR_GROWTH = 1e-4, 30
#: The gradient may turn this many times as fast as the metric allows. A curvature this many times too high is renewed.
TOO_FLAT, TOO_STEEP = 1.1, 3
#: The gradient is checked against the metric once in this many iterations.
CHECK_PERIOD = 3
#: At first no test is made while the constraint errs by more than this many times `tol`.
HOPELESS = 100
#: The most by which the recent travel counts as differing from that of the whole run.
RECENT_SPREAD = 10.0


@dataclass(frozen=True)
class Metric:
    """x has the steps `steps`; y and λ have the steps YᵀY and WᵀW, so they move by unit steps in Y⁻ᵀy and W⁻ᵀλ."""

    steps: Weights
    Y: Operator
    W: Operator
    #: W·B·Yᵀ, which ties the two in those coordinates.
    G: Operator
    #: The mean of each smooth term's curvature, as Y took it.
    curvatures: Array


@dataclass(frozen=True)
class ADMIterate:
    """An iterate. `subgradient` belongs to f at x, without the linear term. Few need y and λ, which cost products."""

    x: Array
    subgradient: Array
    y: Callable[[], Array]
    lam: Callable[[], Array]
    #: The length of the constraint's whitened residual, beside that of its sides.
    violation: float = 0.0


def least_work(form: Form, corrects: bool, tol: float) -> Estimate:
    """The forecast for a run with no rows and no metric to pay for, at its best rate."""
    everything = Part(form, range(len(form.terms)))
    work = (1.2 + 0.6 * corrects) * everything.operator_cost + everything.prox_cost + 50 * CALL_COST + 60 * form.size
    return Estimate(0.0, work, 12 * math.log10(10 / tol))


class PreconditionedADM(Accelerated):
    """The theorem's conditions hold in every metric that is built on the bounds of the curvature.

    A metric built on the local curvature is watched, and where it proves too flat the next is nearer the bounds.
    Metrics change ever more rarely.
    """

    def __init__(self, blocks: TwoBlocks, corrects: bool, tol: float) -> None:
        self.blocks, self.corrects, self._tol = blocks, corrects, tol
        self.g = blocks.main.smooth
        self._least = least_work(blocks.form, corrects, tol)
        self._plain_cost = self._least.per_iteration + 120 * blocks.row_count

    @cached_property
    def _factor_costs(self) -> tuple[float, float]:
        """For y's metric and for the rows, the work of a factorisation; 0 where a diagonal has to do."""
        blocks, most = self.blocks, WORTH_ITERATIONS * self._plain_cost + NEGLIGIBLE_WORK
        size, rows = blocks.main.size, blocks.row_count
        tied = sum(blocks.form.terms[index].operator.entries for index in blocks.tied)
        curved = sum(term.operator.entries for term in self.g.terms)
        for_y = whitening_cost(size) + size * (curved + tied + 2 * rows * size) / 12
        for_rows = whitening_cost(rows) + rows * (tied + rows * size * (for_y <= most)) / 12
        return for_y * (for_y <= most) if for_y < math.inf else 0.0, for_rows if for_rows <= most else 0.0

    def estimate(self) -> Estimate:
        (for_y, for_rows), size, rows = self._factor_costs, self.blocks.main.size, self.blocks.row_count
        work = self._plain_cost + 4 * size**2 * bool(for_y) + 5 * rows**2 * bool(for_rows)
        slowness = (1 if for_y else 4) * (1 if for_rows else 5) * (1 if self.g else 10)
        metric = (for_y or 30 * work) + (for_rows or 30 * work)
        return Estimate(METRICS * metric, work, slowness * self._least.iterations)

    def techniques(self) -> list[str]:
        for_y, for_rows = self._factor_costs
        return [
            "whitened the constraint's rows" if for_rows else "equilibrated the constraint's rows",
            "the smooth block steps in the metric of its curvature" + ("" if for_y else ", taken as diagonal"),
            "the prox block's steps are balanced against the multiplier's during the run",
            "safeguarded Anderson acceleration",
        ]

    def steps(self) -> dict[str, Step]:
        return {
            "gamma": Step(1.0, "1, in the whitened coordinates"),
            "tau": Step(typical(self._first_penalties), "the size of a subgradient over that of x, then adapted"),
        }

    @cached_property
    def _first_penalties(self) -> Array:
        """τ for each term of f."""
        form, other = self.blocks.form, self.blocks.other
        indices = other.own + other.slacked
        weights = [gram_scale(form.terms[index]) for index in other.own] + [1.0] * len(other.slacked)
        return first_penalties(form, indices, [1.0] * len(indices)) * weights if indices else np.zeros(0)

    def _curvatures(self, y: Array, floor: float) -> list[Weights]:
        """For each smooth term, the diagonal that stands for its Hessian near y."""

        def near(term: Term) -> Weights:
            function = term.function
            if function.quadratic:
                return 1.0 if self._factor_costs[0] and function.has_hessian else function.curvature_bound
            if floor >= 1 or not (function.separable and function.has_hessian):
                return function.curvature_bound
            return np.maximum(function.curvature(term.argument(y)), floor * function.curvature_bound)

        return [near(term) for term in self.g.terms]

    def _metric(self, f: ProxPart, penalties: Array, curvatures: list[Weights]) -> Metric:
        budget.require("Whitening the constraint", sum(self._factor_costs))
        A, B = self.blocks.other_operator, self.blocks.main_operator
        steps = np.ones(self.blocks.other.size)
        for select, penalty in zip(f.selections, penalties, strict=True):
            steps[select.key] = 1 / penalty
        x_root = transpose(chain(A, diagonal(np.sqrt(steps))))
        softness = x_root.column_squares()
        share = COUPLING_WEIGHT if self._factor_costs[1] else 1.0
        Y = self._smooth_whitener(curvatures, share / np.where(softness > 0, softness, math.inf))
        y_root = Dense(B.apply_many(Y.matrix().T).T) if self._factor_costs[0] else chain(Y, transpose(B))
        roots = [root for root in (x_root, scale(y_root, math.sqrt(2))) if all(root.shape)]
        if self._factor_costs[1] and roots:
            W = whitener(reduce(np.add, (to_dense(root.gram()) for root in roots)))
        else:
            W = diagonal_whitener(roots, self.blocks.row_count)
        is_dense = all(self._factor_costs) and all(y_root.shape)
        G = Dense(W.apply_many(y_root.matrix().T)) if is_dense else chain(W, transpose(y_root))
        return Metric(compact(steps) if steps.size else 1.0, Y, W, G, np.array([np.mean(each) for each in curvatures]))

    def _smooth_whitener(self, curvatures: list[Weights], stiffness: Array) -> Operator:
        """The whitener of the smooth part's curvature plus Bᵀ·diag(stiffness)·B."""
        B, size, weight = self.blocks.main_operator, self.blocks.main.size, CURVATURE_WEIGHT
        pairs = list(zip(self.g.terms, curvatures, strict=True))
        if self._factor_costs[0]:
            hessian = np.array(to_dense(B.gram(evened(stiffness)))) if stiffness.any() else np.zeros((size, size))
            for term, curvature in pairs:
                exact = term.function.quadratic and term.function.has_hessian
                hessian += weight * to_dense(term_hessian(term) if exact else term.operator.gram(curvature))
            return whitener(hessian)
        roots = [weighted_rows(term.operator, weight * curvature) for term, curvature in pairs]
        return diagonal_whitener(roots + ([weighted_rows(B, stiffness)] if stiffness.any() else []), size)

    def iterate(self, start: Point) -> Iterator[Iterate]:
        blocks, other = self.blocks, self.blocks.other
        f = other.nonsmooth
        (y, x), lam = blocks.vectors(start, textbook=False), blocks.multiplier(start)
        here = earlier = first = ADMIterate(
            x, blocks.other_operator.adjoint(lam) - other.form.linear, lambda: y, lambda: lam
        )
        gram_scales = np.array(
            [gram_scale(blocks.form.terms[i]) if i in other.slacks else 1.0 for i in other.own + other.slacked]
        )
        estimate = self.estimate()
        price = estimate.setup / METRICS / estimate.per_iteration
        penalties = AdaptivePenalties(self._first_penalties, gram_scales, price)
        curvatures, floor, done = self._curvatures(y, 1.0), FIRST_FLOOR, 0
        while True:
            metric = self._metric(f, penalties.values, curvatures)
            for state, too_flat in self._run(f, metric, here):
                if too_flat and floor < 1:
                    floor *= FLOOR_GROWTH
                    curvatures = self._curvatures(here.y(), floor)
                    break
                here, done = state, done + 1
                is_early = done < EARLY_ITERATIONS and here.violation > HOPELESS * self._tol
                names = LazyNames(x=here.x.view, y=here.y, lam=here.lam)
                yield Iterate(partial(self._point, here), names, False if is_early else None)
                if done >= min(price, COSTLY) + SETTLING and penalties.due(done):
                    targets, earlier = _targets(f, here, earlier, first), here
                    curvatures = self._curvatures(here.y(), floor)
                    flatter = (TOO_STEEP * np.array([np.mean(each) for each in curvatures]) < metric.curvatures).any()
                    if penalties.revise(targets) or flatter:
                        break
            else:
                return

    def _point(self, state: ADMIterate) -> Point:
        return self.blocks.point(state.y(), state.x, state.lam(), {}, state.subgradient)

    def _run(self, f: ProxPart, metric: Metric, start: ADMIterate) -> Iterator[tuple[ADMIterate, bool]]:
        """The iterates in one metric, each with whether the gradient turned faster than the metric allows.

        The state is the point whose prox is x, and how far y and λ have come since the start.
        """
        blocks, steps, Y, W, G = self.blocks, metric.steps, metric.Y, metric.W, metric.G
        A, B, y0, lam0 = blocks.other_operator, blocks.main_operator, start.y(), start.lam()
        x_pull, y_pull = A.adjoint(lam0) - blocks.other.form.linear, B.adjoint(lam0)
        target = blocks.target - B.apply(y0)
        roots, cuts = np.sqrt(steps), (start.x.size, start.x.size + y0.size)
        origin = start.x + steps * start.subgradient
        state, anderson = np.zeros(cuts[1] + lam0.size), Anderson(MEMORY)
        last: tuple[Array, Array] | None = None
        sides = sum(length(W.apply(side)) for side in (blocks.target, blocks.target - target)) or math.inf
        is_curved = not all(term.function.quadratic for term in self.g.terms)

        def y_at(v: Array) -> Array:
            return y0 + Y.adjoint(v)

        def lam_at(w: Array) -> Array:
            return lam0 + W.adjoint(w)

        def slope_at(v: Array) -> Array:
            return Y.apply(self.g.gradient(y_at(v)) - y_pull)

        for k in count():
            forward, v, w = origin + roots * state[: cuts[0]], state[cuts[0] : cuts[1]], state[cuts[1] :]
            x = f.prox(forward, steps)
            excess, v_bar, slope, too_flat = W.apply(A.apply(x) - target), v, slope_at(v), False
            w_bar = w - excess - G.apply(v)
            if self.corrects:
                last, v_bar = (v, slope), v - slope + G.adjoint(w)
                slope = slope_at(v_bar)
            if last is not None and is_curved and k % CHECK_PERIOD == 1:
                turn = slope - last[1]
                too_flat = dot(turn, turn) > TOO_FLAT * max(dot(turn, v_bar - last[0]), 0.0)
            last, v = (v_bar, slope), v - slope + G.adjoint(w_bar)
            residual = excess + G.apply(v)
            w = w - (excess + G.apply(v_bar) if self.corrects else residual)
            if not finite(x, v, w):
                return
            yield (
                ADMIterate(x, (forward - x) / steps, partial(y_at, v), partial(lam_at, w), length(residual) / sides),
                too_flat,
            )
            forward = x + steps * (x_pull + A.adjoint(W.adjoint(w - residual)))
            state = anderson.step(state, np.concatenate([(forward - origin) / roots, v, w]))


def _targets(f: ProxPart, now: ADMIterate, earlier: ADMIterate, first: ADMIterate) -> Array:
    """The penalties that would balance each term. The recent travel is telling but erratic, so it has only a say."""
    overall, recent = _travel_ratios(f, now, first), _travel_ratios(f, now, earlier)
    with np.errstate(all="ignore"):
        return overall * np.sqrt(np.clip(np.nan_to_num(recent / overall, nan=1.0), 1 / RECENT_SPREAD, RECENT_SPREAD))


def _travel_ratios(f: ProxPart, now: ADMIterate, before: ADMIterate) -> Array:
    """For each term, how far its subgradient has moved over how far its coordinates have."""
    dual, primal = now.subgradient - before.subgradient, now.x - before.x
    return np.array([quotient(length(dual[select.key]), length(primal[select.key])) for select in f.selections])
