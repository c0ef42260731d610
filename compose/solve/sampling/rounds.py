"""The attempt through samples: solve an estimate in memory, take a pass at its solution, and test that."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from compose import budget
from compose.arrays import Array, length
from compose.atoms import Square
from compose.backends.base import Iterate, Options
from compose.canonical.form import Form, Point, Term
from compose.canonical.lowering import Lowered
from compose.canonical.model import Compiled
from compose.canonical.rewrites import REGROUPING, Rewritten
from compose.certificate import Bound, Effort, Verdict
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import LOOSE_TOL
from compose.functions import WeightedSum
from compose.functions.row_probes import Probe
from compose.functions.row_sample import stacked
from compose.operators import identity
from compose.planner import Choice
from compose.report.outcome import Ending
from compose.solve import loop
from compose.solve.claims import Proven
from compose.solve.run import Attempt, Run, Trial
from compose.solve.sampling.proof import SampledCertificate
from compose.solve.sampling.rows import Anchor, Held, SampledRows
from compose.solve.sampling.solves import INNER_SHARE, Solution, choice_for, solve
from compose.solve.sampling.terms import View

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
        #: The weight of ½‖x - anchor‖², in columns of unit length, after an estimate has misled.
        self._damping = 0.0
        self._is_unbounded = False

    def planned(self, warm: bool) -> tuple[Compiled, Choice]:
        """The form on the samples, and the choice of its method."""
        self.rows.prepare(warm)
        with np.errstate(all="ignore"):
            form = self.rows.estimate(None)
        regrouped = Rewritten(form, self._rewrites + self.rows.descriptions()).then(*REGROUPING)
        compiled = Compiled(self.rows.lowered(self._whole, form), regrouped)
        if self.rows.is_complete:
            return compiled, Choice(regrouped.form, self._method, self._options)
        return compiled, choice_for(regrouped.form, self._method, self._step_tol)

    def attempt(self, run: Run, x: Array) -> Attempt:
        held, used = self._held, run.budget
        certificate = SampledCertificate(self.rows, self.tol, partial(self._solve, run))
        most = MOST_SMOOTH_ROUNDS if self.is_smooth else MOST_ROUNDS if used.max_iter is None else math.inf
        self._check_anchor()
        while used.max_iter != 0 and used.seconds_left:
            estimate, is_last = self.rows.estimate(held.anchor), used.iterations in (used.max_iter, most)
            step = self._step(run, estimate, held.anchor.x if held.anchor else x)
            run.notes[:] = [f"an iteration was a pass over the distributed rows, and {run.method} solved their samples"]
            if step.outcome.ending is Ending.INFEASIBLE or self._is_unbounded:
                yield from self._without_solution(run, step)
            if (anchor := held.anchor) is not None:
                aim = max(self.tol, LOOSE_TOL) if is_last else self.tol
                state = Iterate(partial(Point, anchor.x, ()), {"x": anchor.x}) if used.iterations else None
                yield self._trial(run, estimate, partial(certificate.verify, anchor, estimate, step, aim), state)
            if used.iterations == used.max_iter or not used.seconds_left:
                break
            if is_last or step.runs_away:
                run.note("the samples may have been too small: Dask's setting compose.sample-rows says how large")
                yield Ending.STALLED
            is_warm = held.anchor is None and not used.iterations and self._is_close(x, estimate, step)
            self._advance(run, estimate, Point(x, estimate.origin().duals) if is_warm else step.point)
        if run.latest is None or (held.anchor and not np.array_equal(held.anchor.x, run.latest.primal.x)):
            yield self._untested(run, x, certificate)
        yield Ending.ITERATIONS if used.iterations == used.max_iter else Ending.TIME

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

    def _step(self, run: Run, estimate: Form, centre: Array) -> Solution:
        """The estimate's solution, damped if it has none; or the proof that the whole model has none."""
        step = self._solve(run, _damped(estimate, centre, self._damping), centre, self._step_tol)
        if not step.runs_away or step.outcome.ending is Ending.INFEASIBLE:
            return step
        restraint = max(MOST_DAMPING * self._damping, _restraint(estimate, centre))
        # Damping would hide a ray from the next round, so it lasts only if the rows alone have none.
        if not step.shares_ray_with(self.rows.estimate(None)):
            self._damping = restraint
        elif self._held.passes and self._is_ray_of_whole(run, step):
            self._is_unbounded = True
            return step
        return self._solve(run, _damped(estimate, centre, restraint), centre, self._step_tol)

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

    def _solve(self, run: Run, form: Form, start: Array, tol: float) -> Solution:
        solution = solve(form, start, tol, self._method, run.budget)
        run.method = solution.outcome.method
        return solution

    def _is_ray_of_whole(self, run: Run, step: Solution) -> bool:
        """Whether the estimate's ray is one of all the rows, and some point meets all the constraints."""
        assert step.outcome.ray is not None
        if (form := self.rows.along(step.outcome.ray.x)) is None or not step.shares_ray_with(form):
            return False
        if all(each.is_loss for each in self.rows.terms):
            return True
        search = Rounds(replace(self._whole, form=self._whole.form.feasibility()), (), "auto", self._options, Held())
        search.planned(warm=False)
        own = Run(run.budget.share(run.budget.max_iter), self.tol, run.solve_form)
        return loop.solve(own, [search.attempt(own, np.zeros(form.size))]).completed().status == "optimal"

    def _without_solution(self, run: Run, step: Solution) -> Attempt:
        """A sample's constraints are among the model's, so a contradiction in them is one of the whole."""
        assert step.outcome.ray is not None
        self._held.anchor, run.notes[:] = None, step.outcome.notes
        run.compiled = Compiled(self.rows.lowered(self._whole, step.form), step.regrouped)
        yield Trial(lambda *_: replace(step.outcome.found, bound=None), self.tol, keep="always", may_end=False)
        yield Proven(step.outcome.ending, step.outcome.ray)

    def _trial(
        self, run: Run, form: Form, verify: Callable[[Bound | None], Verdict], state: Iterate | None = None
    ) -> Trial:
        """Each round has a form of its own, so a verdict replaces the last one, and the way back from its duals too."""

        def verified(_: Effort, known: Bound | None) -> Verdict:
            found = verify(known)
            run.compiled = Compiled(self.rows.lowered(self._whole, form), Rewritten(form))
            return found

        return Trial(verified, self.tol, state=state, keep="always")

    def _untested(self, run: Run, start: Array, certificate: SampledCertificate) -> Trial:
        """For a run that ends before its anchor is tested. The value that it reports is still that of all the rows."""
        if (anchor := self._held.anchor) is None:
            budget.check()
            form = self.rows.estimate(None)
            at = Feasibility(Primal(Sizes(form), start))
            anchor = Anchor(at.primal.x, self._views(at, form, form.origin().duals))
            self._held.samples = [view.sample for view in anchor.views]
        form = self.rows.estimate(anchor)
        return self._trial(run, form, lambda _: certificate.evaluated(anchor, form, form.origin().duals))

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
        if fit is None or (tilt := solve(fit, np.zeros(fit.size), TILT_TOL, "auto", budget.current())).runs_away:
            return probe
        return replace(probe, tilt=tilt.point.x.reshape(probe.theta.shape))

    def _advance(self, run: Run, estimate: Form, point: Point) -> None:
        """Take a pass at the point. It becomes the anchor, unless the estimate was wrong by all that it gained."""
        held, old = self._held, self._held.anchor
        at = Feasibility(Primal(Sizes(estimate), point.x))
        new = Anchor(at.primal.x, self._views(at, estimate, point.duals))
        run.budget.iterations += 1
        is_better = all(view.is_finite for view in new.views)
        if old is not None and self.rows.has_losses:
            assert run.latest is not None
            gain = abs(self.rows.objective(old) - at.primal.objective) + INNER_SHARE * self.tol * run.latest.unit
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
