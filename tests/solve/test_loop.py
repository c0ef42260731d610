"""The loop on scripted attempts, and each of the real attempts alone."""

import numpy as np
import pytest

import compose as co
from compose.budget import Budget, OutOfTime
from compose.planner import Choice
from compose.report.outcome import Ending
from compose.solve import claims, loop
from compose.solve.attempts import solve_form, warm_start
from compose.solve.blocks import independent_blocks
from compose.solve.handover import Successors
from compose.solve.iteration import Iteration
from compose.solve.row_form import CompiledRows
from compose.solve.run import Run
from compose.solve.settings import Settings
from tests.solve.scripts import choice_for, form_of, point_in, run_on


def shrinkage():
    """The solution is (2, 0), and the minimum 5.25."""
    x = co.Variable(2)
    return co.Problem(co.sum_squares(x - [3.0, 0.5]) + 2 * co.l1(x))


def offering(run, *items):
    for item in items:
        if isinstance(item, BaseException):
            raise item
        if isinstance(item, Ending):
            yield item
        else:
            point = point_in(run.certificate.form, item)
            run.last_point, run.budget.iterations = lambda point=point: point, run.budget.iterations + 1
            yield run.trial(point, 1e8)


def test_attempts_are_taken_until_a_point_passes():
    run = run_on(shrinkage())
    scripts = ([9, 9], Ending.STALLED), ([2, 0], AssertionError("drawn after a pass")), (AssertionError("taken"),)
    outcome = loop.solve(run, (offering(run, *script) for script in scripts))
    assert (outcome.status, outcome.iterations, outcome.found.objective) == ("optimal", 2, 5.25)
    assert 5.25 - 1e-12 <= outcome.lower_bound <= 5.25


@pytest.mark.parametrize("ending", [Ending.STALLED, Ending.TIME, Ending.ITERATIONS, Ending.PASSED])
def test_an_attempt_cannot_make_a_point_optimal(ending):
    run = run_on(shrinkage())
    assert loop.solve(run, [offering(run, [1, 1], ending)]).status == "user_limit"


@pytest.mark.parametrize("end", [Ending.TIME, Ending.ITERATIONS, Ending.CALLBACK, OutOfTime(), KeyboardInterrupt()])
@pytest.mark.parametrize("is_handed_over", [False, True])
def test_a_limit_leaves_the_last_iterate_of_one_method_and_the_best_of_several(end, is_handed_over):
    run = run_on(shrinkage(), Budget(time_limit=0.0))
    run.is_handed_over = is_handed_over
    outcome = loop.solve(run, [offering(run, [2.5, 0], [7, 7], end)])
    assert outcome.status == "user_limit"
    np.testing.assert_array_equal(outcome.found.point.x, [2.5, 0] if is_handed_over else [7, 7])


def test_a_failed_run_near_the_solution_is_inaccurate():
    run = run_on(shrinkage(), tol=1e-9)
    assert loop.solve(run, [offering(run, [2.001, 0], Ending.STALLED)]).status == "optimal_inaccurate"


def test_a_feasible_point_beats_a_lower_one_that_is_not():
    x = co.Variable(2)
    run = run_on(co.Problem(co.sum_squares(x), [co.sum(x) >= 2, x[0] - x[1] <= 9]))
    outcome = loop.solve(run, [offering(run, [1.5, 1.5], [1.2, 1.2], [4, 4], Ending.STALLED)])
    np.testing.assert_array_equal(outcome.found.point.x, [1.2, 1.2])


def test_memory_that_runs_out_ends_only_its_attempt():
    run = run_on(shrinkage())
    outcome = loop.solve(run, [offering(run, MemoryError("Unable to allocate 9 GiB")), offering(run, [2, 0])])
    assert (outcome.status, outcome.notes) == ("optimal", ["Unable to allocate 9 GiB"])
    run = run_on(shrinkage())
    with pytest.raises(co.ComposeError, match="9 GiB"):
        loop.solve(run, [offering(run, MemoryError("Unable to allocate 9 GiB"))])


@pytest.mark.parametrize(("weights", "status"), [([1.0, -1.0], "infeasible"), ([-1.0, 1.0], "user_limit")])
def test_a_claim_of_infeasibility_counts_only_with_a_proof(weights, status):
    x = co.Variable(2)
    run = run_on(co.Problem(0, [np.array([[1.0, 1], [-2, -2]]) @ x <= [1, -4]]))
    claim = claims.Infeasible([np.array(weights) * [2, -1]], run.certificate.origin)
    assert loop.solve(run, [iter([claim, Ending.ITERATIONS])]).status == status


@pytest.mark.parametrize(
    ("direction", "most", "status"),
    [([1, 0, 0], 3, "unbounded"), ([0, 1, 0], 3, "user_limit"), ([1, 0, 0], 0, "infeasible")],
)
def test_a_claim_of_unboundedness_needs_a_ray_and_a_feasible_point(direction, most, status):
    x = co.Variable(3)
    run = run_on(co.Problem(-x[0] - x[1], [x[1] + x[2] >= 1, x[1] + 2 * x[2] <= most, x[1] - x[2] <= 1]))
    claim = claims.Unbounded(np.array(direction, dtype=float), run.certificate.origin)
    assert loop.solve(run, [iter([claim, Ending.ITERATIONS])]).status == status


@pytest.mark.parametrize(("start", "status"), [([2, 0], "optimal"), ([2, 1], "user_limit")])
def test_the_warm_start(start, status):
    run = run_on(shrinkage())
    outcome = loop.solve(run, [warm_start(run, point_in(run.certificate.form, start), 1e8)])
    assert (outcome.status, outcome.iterations) == (status, 0)


@pytest.mark.parametrize(("max_iter", "ending"), [(None, Ending.PASSED), (0, Ending.ITERATIONS)])
def test_one_method(max_iter, ending):
    run, choice = run_on(problem := shrinkage(), Budget(max_iter=max_iter)), choice_for(problem, "admm")
    outcome = loop.solve(run, [Iteration(run, choice.prepared, Successors(run, choice)).attempt(choice.form.origin())])
    assert outcome.ending is ending
    np.testing.assert_allclose(outcome.found.point.x, [2, 0] if max_iter is None else [0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("limits", "status"),
    [
        (lambda y: [y[0] + y[1] <= 1, y >= 0], "optimal"),
        (lambda y: [y[0] + y[1] <= -1, y >= 0], "infeasible"),
        (lambda y: [y[0] + y[1] >= 1, y >= 0], "unbounded"),
    ],
)
def test_independent_blocks(limits, status):
    x, y = co.Variable(2), co.Variable(2)
    problem = co.Problem(co.sum_squares(x) - y[0] - 2 * y[1], [x[0] + x[1] == 2, *limits(y)])
    run, split = run_on(problem), choice_for(problem).split_for("clarabel")
    outcome = loop.solve(run, [independent_blocks(run, split)])
    assert (outcome.status, len(split.parts)) == (status, 2)
    if status == "optimal":
        np.testing.assert_allclose(outcome.found.point.x, [1, 1, 0, 1], atol=1e-6)


def test_small_blocks_stay_together_only_with_those_of_like_scale():
    x, levels = co.Variable((2, 100)), np.repeat([2.0, 2e9], 50)
    problem = co.Problem(co.sum_squares(x), [x[0] + x[1] == levels])
    blocks = [block for block, _ in Choice(form_of(problem), "auto", Settings().options()).split_for("piqp").parts]
    assert sorted(sorted(set(levels[block.columns % 100])) for block in blocks) == [[2.0], [2e9]]


@pytest.mark.parametrize(("total", "status"), [(1.0, "optimal"), (-1.0, "user_limit")])
def test_the_row_form_gives_a_point_only_if_it_passes(total, status):
    x = co.Variable(2, nonneg=True)
    model = co.Problem(co.sum_squares(x), [co.sum(x) == co.Parameter(value=total)])._model.checked()
    rows, run = CompiledRows(), Run(Budget(), 1e-6, solve_form)
    assert rows.is_ready(model, Settings("active_set"))
    outcome = loop.solve(run, [rows.attempt(run, model, False)])
    assert outcome.status == status
    assert outcome.verdict is None if total < 0 else outcome.verdict.x[0] == pytest.approx([0.5, 0.5])
