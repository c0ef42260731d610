"""The rounds of a solve through samples: solve an estimate in memory, take a pass at its solution, and test that."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from compose.arrays import Array, length
from compose.atoms import Square
from compose.backends.base import Iterate, Options
from compose.canonical.form import Form, Point, Term
from compose.canonical.lowering import Lowered
from compose.canonical.model import Compiled
from compose.canonical.rewrites import REGROUPING, Rewritten
from compose.certificate import Assessment
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import LOOSE_TOL
from compose.driver.outcome import Ending, Limits, Outcome, Progress
from compose.driver.sampling.proof import Proof
from compose.driver.sampling.rows import Anchor, Held, SampledRows
from compose.driver.sampling.solves import INNER_SHARE, Solution, Unsolvable, choice_for, solve
from compose.driver.sampling.terms import View
from compose.functions import WeightedSum
from compose.functions.row_probes import Probe
from compose.functions.row_sample import stacked
from compose.operators import identity
from compose.planner import Choice

#: A run is given up after this many rounds; sooner if all its losses are smooth, since gradient passes take over.
MOST_ROUNDS, MOST_SMOOTH_ROUNDS = 40, 15
#: The least tol of a step, which doubles can still reach; and that of the fit to the ties' duals.
FINEST_TOL, TILT_TOL = 1e-11, 1e-8
#: At the solution, a sample's objective is above its minimum by up to this, relatively, times unknowns over rows.
NOISE = 2.0
#: A failed step adds at most this many times its forecast fall to the damping, and a good one divides that by this.
MOST_DAMPING = 10.0


def _damped(form: Form, centre: Array, weight: float) -> Form:
    if not weight:
        return form
    distance = WeightedSum(Square(), weight / 2 * Sizes(form).columns ** 2, form.size, 1)
    return replace(form, terms=(*form.terms, Term(distance, identity(form.size), -centre)))


def _restraint(form: Form, centre: Array) -> float:
    """The damping under which the linear term moves x by about its own size, or by that of the data."""
    sizes = Sizes(form)
    radius = max(length(centre * sizes.columns), length(sizes.implied[0] * sizes.columns)) or 1.0
    return (length(form.linear / sizes.columns) or 1 / radius) / radius


class Rounds:
    """One solve. An iteration is a pass. `method` and `options` are for the solves in memory."""

    def __init__(self, lowered: Lowered, rewrites: tuple[str, ...], method: Any, options: Options, held: Held) -> None:
        self._whole, self._rewrites, self._method, self._options = lowered, rewrites, method, options
        self.rows, self._held, self.tol = SampledRows(lowered.form, held), held, options.tol
        self.is_smooth = all(each.term.function.smooth for each in self.rows.terms)
        self._limits, self._iterations = Limits(), 0
        #: The weight of ½‖x - anchor‖², in columns of unit length, after an estimate has misled.
        self._damping = 0.0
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
        choice = choice_for(regrouped.form, self._method, self._step_tol)
        self._methods = [choice.chosen.name]
        return self.compiled, choice

    def run(self, start: Array, limits: Limits, observe: Callable[[Progress], bool]) -> Outcome:
        self._limits, proof = limits, Proof(self.rows, self.tol, self._solve)
        with np.errstate(all="ignore"):
            self._check_anchor()
            try:
                ending = self._run(start, proof, observe)
            except Unsolvable as unsolvable:
                solution, self._held.anchor = unsolvable.proof, None
                self.compiled = Compiled(self.rows.lowered(self._whole, solution.form), solution.regrouped)
                return replace(solution.outcome, iterations=self._iterations, lower_bound=-math.inf)
            except KeyboardInterrupt:
                if self._found is None:
                    raise
                ending = "Ctrl-C"
            found, anchor = self._found, self._held.anchor
            if found is None or (ending == "time" and anchor and not np.array_equal(anchor.x, found.primal.x)):
                found = self._untested(start, proof)
        notes = [f"an iteration was a pass over the distributed rows, and {self._methods[-1]} solved their samples"]
        if ending == "stalled":
            ending = "inaccurate" if found.error <= LOOSE_TOL else ending
            notes.append("the samples may have been too small: Dask's setting compose.sample-rows says how large")
        return Outcome(ending, found, self._iterations, self._methods, min(proof.bound, found.objective), notes)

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

    def _run(self, x: Array, proof: Proof, observe: Callable[[Progress], bool]) -> Ending:
        held, deadline, most = self._held, self._limits.deadline, self._limits.iterations
        patience = MOST_SMOOTH_ROUNDS if self.is_smooth else MOST_ROUNDS if most is None else math.inf
        while most != 0 and time.perf_counter() <= deadline:
            estimate, is_last = self.rows.estimate(held.anchor), self._iterations in (most, patience)
            step = self._step(estimate, held.anchor.x if held.anchor else x)
            if held.anchor is not None:
                aim = max(self.tol, LOOSE_TOL) if is_last else self.tol
                found, ending = proof.tested(held.anchor, estimate, step, aim)
                point = self._keep(found).point
                state = Iterate(lambda point=point: point, {"x": point.x})  # type: ignore[misc]
                if self._iterations and observe(Progress(self._iterations, self._methods[-1], found, state)):
                    return "callback"
                if ending:
                    return ending
            if self._iterations == most or time.perf_counter() > deadline:
                break
            if is_last or step.runs_away:
                return "stalled"
            is_warm = held.anchor is None and not self._iterations and self._is_close(x, estimate, step)
            self._advance(estimate, Point(x, estimate.origin().duals) if is_warm else step.point)
        return "iterations" if self._iterations == most else "time"

    def _step(self, estimate: Form, centre: Array) -> Solution:
        step = self._solve(_damped(estimate, centre, self._damping), centre, self._step_tol)
        if not step.runs_away:
            return step
        restraint = max(MOST_DAMPING * self._damping, _restraint(estimate, centre))
        # Damping would hide a ray from the next round, so it lasts only if the rows alone have none.
        if not step.shares_ray_with(self.rows.estimate(None)):
            self._damping = restraint
        elif self._held.passes:
            self._prove_unbounded(step)
        return self._solve(_damped(estimate, centre, restraint), centre, self._step_tol)

    def _is_close(self, start: Array, estimate: Form, step: Solution) -> bool:
        """Whether the first sample's own noise could be all that makes a warm start look worse than its solution."""
        if not (start.any() and self.rows.has_losses):
            return False
        at, best = Feasibility(Primal(Sizes(estimate), start)), step.outcome.found
        noise = NOISE * start.size / min(sample.size for sample in self._held.samples) * best.unit
        return at.primal.is_finite and at.error <= self.tol and at.primal.objective - best.objective <= noise

    @property
    def _step_tol(self) -> float:
        """A relaxation has only the sample's share of the curvature, so its gap is that much larger than the error."""
        return max(self.tol * INNER_SHARE * self.rows.least_share, min(self.tol, FINEST_TOL))

    def _solve(self, form: Form, start: Array, tol: float) -> Solution:
        solution = solve(form, start, tol, self._method, self._limits.deadline)
        self._methods = solution.outcome.methods[-1:]
        return solution

    def _prove_unbounded(self, step: Solution) -> None:
        """End the run if the estimate's ray is one of the whole, and some point meets all the constraints."""
        assert step.outcome.ray is not None
        if (form := self.rows.along(step.outcome.ray.x)) is None or not step.shares_ray_with(form):
            return
        if not all(each.is_loss for each in self.rows.terms):
            whole = replace(self._whole, form=self._whole.form.feasibility())
            search = Rounds(whole, (), "auto", self._options, Held())
            search.planned(warm=False)
            if search.run(np.zeros(form.size), self._limits, lambda _: False).ending != "optimal":
                return
        raise Unsolvable(step)

    def _keep(self, found: Assessment) -> Assessment:
        form = found.primal.sizes.form
        self._found, self.compiled = found, Compiled(self.rows.lowered(self._whole, form), Rewritten(form))
        return found

    def _untested(self, start: Array, proof: Proof) -> Assessment:
        """For a run that ends before its anchor is tested. The value that it reports is still that of all the rows."""
        if (anchor := self._held.anchor) is None:
            form = self.rows.estimate(None)
            at = Feasibility(Primal(Sizes(form), start))
            anchor = Anchor(at.primal.x, self._views(at, form, form.origin().duals))
            self._held.samples = [view.sample for view in anchor.views]
        form = self.rows.estimate(anchor)
        return self._keep(proof.assessed(anchor, form, form.origin().duals))

    def _views(self, at: Feasibility, form: Form, duals: tuple[Array | None, ...]) -> list[View]:
        """One pass at the point, which solves this form with these duals."""
        held, probes = self._held, []
        unit = self.rows.scale(at.primal.objective)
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
        if fit is None or (tilt := solve(fit, np.zeros(fit.size), TILT_TOL, "auto", self._limits.deadline)).runs_away:
            return probe
        return replace(probe, tilt=tilt.point.x.reshape(probe.theta.shape))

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
