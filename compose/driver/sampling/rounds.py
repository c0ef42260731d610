"""The rounds of a solve through samples: solve an estimate in memory, take a pass at its solution, and test that."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compose.arrays import Array, length
from compose.atoms import Square
from compose.backends.base import Iterate, Options
from compose.canonical.form import Form, Point, Term
from compose.canonical.lowering import Lowered
from compose.canonical.model import Compiled
from compose.canonical.rewrites import REGROUPING, Rewritten
from compose.certificate import Assessment, descent_ray
from compose.certificate.dual import Dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import LEFTOVER, LOOSE_TOL, PROVEN_ROOM, ROUNDING
from compose.certificate.zero import zero_level
from compose.driver.outcome import Ending, Limits, Outcome, Progress
from compose.driver.run import Driver
from compose.driver.sampling.rows import Anchor, Held, SampledRows
from compose.driver.sampling.terms import View
from compose.errors import PlanningError
from compose.functions import WeightedSum
from compose.functions.row_probes import Probe
from compose.functions.row_sample import stacked
from compose.operators import identity
from compose.planner import Choice
from compose.planner.choice import NOTICEABLE_SECONDS, SPLITTING_DOUBT
from compose.planner.registry import DEPENDABLE, INTERIOR, QUICK

#: A run is given up after this many rounds; sooner if all its losses are smooth, since gradient passes take over.
MOST_ROUNDS, MOST_SMOOTH_ROUNDS = 40, 15
#: A solve in memory aims at this share of `tol` or less, but not below what doubles allow.
INNER_SHARE, FINEST_TOL = 0.1, 1e-11
#: At the solution, a sample's objective is above its minimum by up to this, relatively, times unknowns over rows.
NOISE = 2.0
#: A failed step adds at most this many times its forecast fall to the damping, and a good one divides that by this.
MOST_DAMPING = 10.0


@dataclass(frozen=True, eq=False)
class _Solved:
    """A form in memory, and how its solve went."""

    form: Form
    regrouped: Rewritten
    outcome: Outcome

    @property
    def point(self) -> Point:
        return self.regrouped.restore(self.outcome.found.point)

    @property
    def runs_away(self) -> bool:
        return self.outcome.ending in ("unbounded", "diverged") or not self.outcome.found.primal.is_finite


class _Ended(Exception):
    """A solve in memory has ended the whole run."""

    def __init__(self, solved: _Solved) -> None:
        self.solved = solved


def _choice(form: Form, method: Any, options: Options) -> Choice:
    """A sample crowds its rows at their kinks, which slows a splitting method far beyond its forecast."""
    options = replace(options, repeated=True)
    choice = Choice(form, method, options)
    if method != "auto" or type(choice.chosen.method) in (*DEPENDABLE, *QUICK):
        return choice
    with suppress(PlanningError):
        other = Choice(form, [each.name for each in INTERIOR], options).chosen
        if other.cost.expected <= SPLITTING_DOUBT * max(choice.chosen.cost.expected, NOTICEABLE_SECONDS):
            return Choice(form, method, options, (other.name, "its cost hardly depends on the rows that are drawn"))
    return choice


def _has_ray(form: Form, step: _Solved) -> bool:
    """Whether the step's ray, just as it is, is one of this form."""
    if (ray := step.outcome.ray) is None:
        return False
    proven = descent_ray(Primal(Sizes(form), step.outcome.found.primal.x), ray.x, 0.0)
    return proven is not None and np.allclose(proven, ray.x / np.abs(ray.x).max(), rtol=ROUNDING, atol=0.0)


class Rounds:
    """One solve. An iteration is a pass. `method` and `options` are for the solves in memory."""

    def __init__(self, lowered: Lowered, rewrites: tuple[str, ...], method: Any, options: Options, held: Held) -> None:
        self._whole, self._rewrites, self._method, self._options = lowered, rewrites, method, options
        self.rows, self._held, self.tol = SampledRows(lowered.form, held), held, options.tol
        self.is_smooth = all(each.term.function.smooth for each in self.rows.terms)
        self._limits, self._iterations = Limits(), 0
        #: The weight of ½‖x - anchor‖², in columns of unit length, after an estimate has misled.
        self._damping = 0.0
        #: The best lower bound, and the last level that counted as zero.
        self._bound, self._zero = -math.inf, math.inf
        self._methods: list[str] = []
        #: The last test of the anchor, and the way from its duals to the model's.
        self._found: Assessment | None = None
        self.compiled: Compiled

    def planned(self, warm: bool) -> tuple[Compiled, Choice]:
        """The form on the samples, and the choice of its method."""
        self.rows.prepare(warm)
        with np.errstate(all="ignore"):
            form = self.rows.estimate(None)
        regrouped = Rewritten(form, self._rewrites + self.rows.descriptions()).then(*REGROUPING)
        self.compiled = Compiled(self.rows.lowered(self._whole, form), regrouped)
        if self.rows.is_complete:
            return self.compiled, Choice(regrouped.form, self._method, self._options)
        choice = _choice(regrouped.form, self._method, Options(self._step_tol))
        self._methods = [choice.chosen.name]
        return self.compiled, choice

    def run(self, start: Array, limits: Limits, observe: Callable[[Progress], bool]) -> Outcome:
        self._limits = limits
        with np.errstate(all="ignore"):
            self._check_anchor()
            try:
                ending = self._run(start, observe)
            except _Ended as ended:
                return self._concluded(ended.solved)
            except KeyboardInterrupt:
                if self._found is None:
                    raise
                ending = "Ctrl-C"
            found, anchor = self._found, self._held.anchor
            if found is None or (ending == "time" and anchor and not np.array_equal(anchor.x, found.primal.x)):
                found = self._assessed_once(start)
        if ending == "stalled" and found.error <= LOOSE_TOL:
            ending = "inaccurate"
        note = f"an iteration was a pass over the distributed rows, and {self._methods[-1]} solved their samples"
        return Outcome(ending, found, self._iterations, self._methods, min(self._bound, found.objective), [note])

    def _check_anchor(self) -> None:
        """An earlier solve's anchor serves only if new values of the parameters have left it as it was."""
        if (anchor := self._held.anchor) is not None:
            pairs = zip(self.rows.terms, anchor.views, strict=True)
            is_same = all(np.array_equal(each.theta(anchor.x), view.probe.theta) for each, view in pairs)
            if not (is_same and np.array_equal(Primal(Sizes(self.rows.estimate(None)), anchor.x).x, anchor.x)):
                self._held.anchor = None
            elif not all(each.is_loss for each in self.rows.terms):
                # Which rows count as violated depends on the tolerance and on the other constraints.
                self._held.anchor = Anchor(anchor.x, [replace(view, has_all_violated=False) for view in anchor.views])

    def _run(self, x: Array, observe: Callable[[Progress], bool]) -> Ending:
        held, limits, most = self._held, self._limits, self._limits.iterations
        while most != 0 and time.perf_counter() <= limits.deadline:
            estimate, centre = self.rows.estimate(held.anchor), held.anchor.x if held.anchor else x
            step = self._solve(self._damped(estimate, centre, self._damping), centre, self._step_tol)
            is_damped = bool(self._damping) or step.runs_away
            if step.runs_away:
                restraint = self._restraint(estimate, centre)
                # Damping would hide a ray from the next round, so it lasts only if the rows alone have none.
                if not _has_ray(self.rows.estimate(None), step):
                    self._damping = restraint
                elif held.passes:
                    self._prove_unbounded(step)
                step = self._solve(self._damped(estimate, centre, restraint), centre, self._step_tol)
            if held.anchor is not None:
                found, ending = self._tested(held.anchor, estimate, step, is_damped)
                state = Iterate(lambda found=found: found.point, {"x": centre})  # type: ignore[misc]
                if self._iterations and observe(Progress(self._iterations, self._methods[-1], found, state)):
                    return "callback"
                if ending:
                    return ending
            if self._iterations == most:
                break
            if time.perf_counter() > limits.deadline:
                return "time"
            if step.runs_away or (most is None and self._iterations >= self._patience):
                return "stalled"
            is_warm = held.anchor is None and not self._iterations and self._is_close(x, estimate, step)
            self._advance(estimate, Point(x, estimate.origin().duals) if is_warm else step.point)
        return "iterations" if self._iterations == most else "time"

    def _is_close(self, start: Array, estimate: Form, step: _Solved) -> bool:
        """Whether the first sample's own noise could be all that makes a warm start look worse than its solution."""
        if not (start.any() and self.rows.has_losses):
            return False
        at, best = Feasibility(Primal(Sizes(estimate), start)), step.outcome.found
        noise = NOISE * start.size / min(sample.size for sample in self._held.samples) * best.unit
        return at.primal.is_finite and at.error <= self.tol and at.primal.objective - best.objective <= noise

    @property
    def _patience(self) -> int:
        return MOST_SMOOTH_ROUNDS if self.is_smooth else MOST_ROUNDS

    @property
    def _step_tol(self) -> float:
        """A relaxation has only the sample's share of the curvature, so its gap is that much larger than the error."""
        return max(self.tol * INNER_SHARE * self.rows.least_share, min(self.tol, FINEST_TOL))

    def _solve(self, form: Form, start: Array, tol: float, method: Any = None) -> _Solved:
        regrouped = Rewritten(form).then(*REGROUPING)
        choice = _choice(regrouped.form, method or self._method, Options(tol))
        driver = Driver(choice, Limits(deadline=self._limits.deadline), lambda _: False)
        solved = _Solved(form, regrouped, driver.run(Point(start, regrouped.form.origin().duals)))
        if solved.outcome.ending == "Ctrl-C":
            raise KeyboardInterrupt
        if solved.outcome.ending == "infeasible":  # Its constraints are some of the model's.
            raise _Ended(solved)
        self._methods = self._methods if method else solved.outcome.methods[-1:]
        return solved

    def _concluded(self, solved: _Solved) -> Outcome:
        """With the proof that there is no solution."""
        self.compiled = Compiled(self.rows.lowered(self._whole, solved.form), solved.regrouped)
        self._held.anchor = None
        return replace(solved.outcome, iterations=self._iterations, lower_bound=-math.inf)

    def _damped(self, form: Form, centre: Array, weight: float) -> Form:
        if not weight:
            return form
        distance = WeightedSum(Square(), weight / 2 * Sizes(form).columns ** 2, form.size, 1)
        return replace(form, terms=(*form.terms, Term(distance, identity(form.size), -centre)))

    def _restraint(self, form: Form, centre: Array) -> float:
        """The damping under which the linear term moves x by about its own size, or by that of the data."""
        sizes = Sizes(form)
        radius = max(length(centre * sizes.columns), length(sizes.implied[0] * sizes.columns)) or 1.0
        return max(MOST_DAMPING * self._damping, (length(form.linear / sizes.columns) or 1 / radius) / radius)

    def _prove_unbounded(self, step: _Solved) -> None:
        """End the run if the estimate's ray is one of the whole, and some point meets all the constraints."""
        assert step.outcome.ray is not None
        if (form := self.rows.along(step.outcome.ray.x)) is None or not _has_ray(form, step):
            return
        if not all(each.is_loss for each in self.rows.terms):
            whole = replace(self._whole, form=self._whole.form.feasibility())
            search = Rounds(whole, (), "auto", self._options, Held())
            search.planned(warm=False)
            if search.run(np.zeros(form.size), self._limits, lambda _: False).ending != "optimal":
                return
        raise _Ended(step)

    def _scale(self, objective: float) -> float:
        return min(abs(objective), abs(objective - self._whole.form.constant))

    def _unit(self, x: Array, objective: float) -> float:
        """What the objective's error is relative to, as in memory. Far above zero, there is no need to find that."""
        if LOOSE_TOL * (scale := self._scale(objective)) > self._zero:
            return scale
        # Summed over many rows, a small error in x is worth a whole loss, so only a loss's rounding counts as zero.
        share = 0.0 if self.rows.has_losses else min(self.tol, LEFTOVER)
        self._zero = zero_level(Feasibility(Primal(Sizes(self.rows.estimate(None)), x)), share)
        return scale + self._zero / self.tol if scale <= self._zero else scale

    def _assessed(self, anchor: Anchor, form: Form, duals: tuple[Array | None, ...]) -> Assessment:
        """The anchor, on a form that has the whole's value there, and its most violated rows."""
        primal = Primal(Sizes(form), anchor.x)
        dual = Dual.completed(primal, duals[: len(form.terms)]) if primal.is_finite else None
        found = Assessment(Feasibility(primal), dual, math.inf, self._unit(anchor.x, primal.objective), math.inf)
        self._found, self.compiled = found, Compiled(self.rows.lowered(self._whole, form), Rewritten(form))
        return found

    def _assessed_once(self, start: Array) -> Assessment:
        """For a run that ends before its anchor is tested. The value that it reports is still that of all the rows."""
        if (anchor := self._held.anchor) is None:
            form = self.rows.estimate(None)
            at = Feasibility(Primal(Sizes(form), start))
            anchor = Anchor(at.primal.x, self._views(at, form, form.origin().duals))
            self._held.samples = [view.sample for view in anchor.views]
        form = self.rows.estimate(anchor)
        return self._assessed(anchor, form, form.origin().duals)

    def _tested(
        self, anchor: Anchor, estimate: Form, step: _Solved, is_damped: bool
    ) -> tuple[Assessment, Ending | None]:
        """The estimate forecasts the anchor's error. Where that is small, a relaxation may prove it."""
        found = self._assessed(anchor, estimate, step.point.duals)
        forecast = found.objective - estimate.objective(step.point.x)
        self._found = found = replace(found, doubt=abs(forecast))
        is_exact = not (self.rows.has_losses or is_damped)
        self._bound = max(self._bound, step.outcome.lower_bound) if is_exact else self._bound
        if not all(view.has_all_violated for view in anchor.views) or not np.array_equal(found.primal.x, anchor.x):
            return found, None
        if found.primal_residual <= self.tol and self._is_at_infimum(anchor, found.objective):
            return found, "unattained"
        is_last = self._iterations >= min(self._patience, self._limits.iterations or math.inf)
        tol = max(self.tol, LOOSE_TOL) if is_last else self.tol
        if found.primal_residual > tol or not abs(forecast) <= PROVEN_ROOM * tol * found.unit:
            return found, None
        # Losses that are all but zero need no tangents, whose slopes at a kink would be only noise.
        is_nil = self.rows.are_nil(anchor, tol * found.unit)
        relaxed = (
            step if is_exact else self._solve(self.rows.relaxation(anchor, not is_nil), anchor.x, INNER_SHARE * tol)
        )
        self._found = found = self._proven(found, relaxed, 0.0 if is_nil else self.rows.slack(anchor))
        if found.error > self.tol:
            return found, None
        return found, "unattained" if relaxed.outcome.ending == "unattained" else "optimal"

    def _is_at_infimum(self, anchor: Anchor, objective: float) -> bool:
        """On separable data a loss only tends to zero. It is there once far below one row's at the origin."""
        if not self.rows.are_nil(anchor, level := self.tol * self.rows.row_loss) or not self.rows.can_level_off:
            return False
        outcome = self._solve(self.rows.relaxation(anchor, False), anchor.x, self.tol).outcome
        return outcome.ending == "unattained" and objective - outcome.found.objective <= level

    def _proven(self, found: Assessment, relaxed: _Solved, slack: float) -> Assessment:
        """By a relaxation's bound, or where it has passed without one, by its residuals."""
        outcome, primal, inner = relaxed.outcome, found.primal, relaxed.outcome.found
        if relaxed.runs_away or found.dual is None:
            return found
        self._bound = max(self._bound, outcome.lower_bound - slack)
        if self._damping:
            found = replace(found, dual=Dual.completed(primal, self._shared_duals(relaxed)))
        assert found.dual is not None
        worth = primal.violation_cost(found.dual.ys) if found.unit else 0.0
        gap, verdicts = found.objective - self._bound, [found]
        if math.isfinite(gap):
            verdicts.append(replace(found, doubt=max(gap / PROVEN_ROOM, -gap, worth / 2), dual_error=0.0))
        if outcome.ending in ("optimal", "unattained") and (inner.dual_error or not math.isfinite(gap)):
            doubt = abs(found.objective - inner.objective) + slack + worth
            doubt += inner.doubt if outcome.ending == "optimal" else 0.0
            verdicts.append(replace(found, doubt=doubt, dual_error=min(inner.dual_error, self.tol) or 1e-300))
        return min(verdicts, key=lambda each: each.error)

    def _shared_duals(self, relaxed: _Solved) -> list[Array | None]:
        """Those of the terms that the estimate has too."""
        losses = {each.index for each in self.rows.terms if each.is_loss}
        return [None if index in losses else y for index, y in enumerate(relaxed.point.duals)]

    def _views(self, at: Feasibility, form: Form, duals: tuple[Array | None, ...]) -> list[View]:
        """One pass at the point, which solves this form with these duals."""
        held, probes = self._held, []
        unit = self._scale(at.primal.objective)
        for each, sample in zip(self.rows.terms, held.samples, strict=True):
            probe = each.probe(at, sample, held.passes + 1, self.tol, unit)
            probe = self._tilted(probe, each.tilt_form(probe, sample, duals[each.index]))
            probes.append(probe.calibrated(sample, each.theta(held.anchor.x) if held.anchor else None))
        views = self.rows.views(probes)
        for place, (each, view, old) in enumerate(zip(self.rows.terms, views, held.samples, strict=True)):
            if not each.is_loss:
                sample = each.carried(view.sample, old, form.terms[each.index], duals[each.index], view.probe.wanted)
                views[place] = replace(view, sample=sample)
        return views

    def _tilted(self, probe: Probe, fit: Form | None) -> Probe:
        if fit is None or (solved := self._solve(fit, np.zeros(fit.size), LEFTOVER**2 / LOOSE_TOL, "auto")).runs_away:
            return probe
        return replace(probe, tilt=solved.point.x.reshape(probe.theta.shape))

    def _advance(self, estimate: Form, point: Point) -> None:
        """Take a pass at the point. It becomes the anchor, unless the estimate was wrong by all that it gained."""
        held, old = self._held, self._held.anchor
        at = Feasibility(Primal(Sizes(estimate), point.x))
        new = Anchor(at.primal.x, self._views(at, estimate, point.duals))
        self._iterations += 1
        is_better = all(view.is_finite for view in new.views)
        if old is not None and self.rows.has_losses:
            assert self._found is not None
            gain = abs(self.rows.objective(old) - at.primal.objective) + INNER_SHARE * self.tol * self._found.unit
            error = self.rows.objective(new) - at.primal.objective if is_better else math.inf
            is_better, stride = error <= gain, length((new.x - old.x) * at.sizes.columns)
            if not is_better and stride:
                self._damping += 2 * min(error, MOST_DAMPING * gain) / stride**2
            elif error <= gain / 2:
                self._damping /= MOST_DAMPING
        elif not self.rows.has_losses:
            self._damping /= MOST_DAMPING
        held.samples = [view.sample for view in new.views]
        if is_better:
            held.anchor = new
        elif old is not None:
            # The new sample has the rows that spoilt the step, and the old has those that the anchor violates.
            for place, (each, view) in enumerate(zip(self.rows.terms, old.views, strict=True)):
                if each.is_loss:
                    both = stacked([view.sample, held.samples[place]])
                    held.samples[place] = replace(both, chances=2 * both.chances)
                else:
                    violated = np.flatnonzero(view.sample.keys < 0)
                    held.samples[place] = held.samples[place].with_rows_of(view.sample, violated)
