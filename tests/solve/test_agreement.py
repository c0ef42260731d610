"""Repeated solves and batches agree with fresh problems, and their test is at least as strict as the general one."""

import contextlib

import numpy as np
import pytest

import compose as co
from benchmarks.reliability import metamorphic
from compose.backends.active_set import RowSolver
from compose.canonical.form import Point
from compose.canonical.parametric import form_point, lower_parametric
from compose.certificate import Certificate, Effort
from compose.certificate.instances import ERROR, OBJECTIVE, assess_each
from compose.solve.solver import Solver
from tests.solve.parametric_models import MODELS, built, draw

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore::compose.ComposeWarning", "ignore:Solution may be inaccurate")


def changes(parameters, seed, count, wildness):
    """Values for all the parameters, of which a random few change at each step, sometimes by 1e±6."""
    rng = np.random.default_rng(seed)
    values = [draw(rng, parameter.shape, kind) for parameter, kind in parameters]
    for _ in range(count):
        for index in rng.permutation(len(values))[: rng.integers(1, len(values) + 1)]:
            parameter, kind = parameters[index]
            factor = 10.0 ** rng.choice([-6, 6]) if rng.random() < wildness else 1.0
            values[index] = factor * draw(rng, parameter.shape, kind)
        for (parameter, _), value in zip(parameters, values, strict=True):
            if parameter.value is None or not np.array_equal(parameter.value, value):
                parameter.value = value
        yield list(values)


def by_clarabel(name, values):
    reference = built(name, cp, 0, values)[0]
    reference.solve("CLARABEL")
    return reference


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_are_clarabels(name):
    problem, parameters = built(name, co, 0)
    methods = []
    for values in changes(parameters, 1, 3, 0.0):
        problem.solve("active_set")
        reference = by_clarabel(name, values)
        assert problem.status == reference.status
        assert problem.value == pytest.approx(reference.value, rel=1e-6, abs=1e-7)
        if problem.status == "optimal":
            methods.append(problem.result.method)
            assert problem.result.lower_bound <= problem.value == pytest.approx(problem.objective.value, abs=1e-9)
            for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
                np.testing.assert_allclose(ours.dual_value, np.reshape(theirs.dual_value, ours.shape), 2e-3, 2e-3)
    assert set(methods) == {"active_set"}


@pytest.mark.parametrize("name", MODELS)
def test_wild_changes_agree_with_fresh_problems(name):
    problem, parameters = built(name, co, 0)
    history, looped = [], []
    for values in changes(parameters, 2, 4, 0.2):
        problem.solve("active_set")
        history.append(values)
        looped.append(problem.result)
    stacks = {parameter: column for (parameter, _), column in zip(parameters, zip(*history, strict=True), strict=True)}
    for values, again, instance in zip(history, looped, problem.batch(stacks, method="active_set"), strict=True):
        fresh = built(name, co, 0, values)[0]
        fresh.solve()
        assert again.status == instance.status == fresh.status
        assert [again.value, instance.value] == pytest.approx([fresh.value] * 2, rel=2e-5)


def general_error(problem, template, x, y, solution):
    """The general test's verdict on the same point, in the model's own form. Smooth terms get the solution's duals."""
    lowered = problem._model.compiled(False).lowered
    values, duals = ({key: each[0] for key, each in found.items()} for found in (template.values(x), template.duals(y)))
    with np.errstate(all="ignore"):
        point = form_point(lowered, values, duals)
        best = form_point(lowered, {key: each[0] for key, each in template.values(solution).items()}, duals).x
        pairs = zip(lowered.form.terms, point.duals, strict=True)
        ys = tuple(
            term.function.gradient(term.argument(best)) if term.function.smooth else dual for term, dual in pairs
        )
        return Certificate(lowered.form, 1e-6).verify(Point(point.x, ys), Effort(1e-6, 1e9)).error


@pytest.mark.parametrize("name", MODELS)
def test_no_point_passes_that_the_general_test_or_clarabel_refuses(name):
    problem, parameters = built(name, co, 0)
    template, rng, verdicts = lower_parametric(problem._model), np.random.default_rng(3), []
    solver = RowSolver(template.form, template.shape[0])
    for step, values in enumerate(changes(parameters, 4, 4, 0.1)):
        numbers = template.numbers({}, 1)
        exact = solver.run(numbers, 1, 1e-6)
        if step < 2 and exact.findings[0, ERROR] <= 1e-6 and max(np.abs(each).max() for each in values) < 1e3:
            assert exact.findings[0, OBJECTIVE] == pytest.approx(by_clarabel(name, values).value, rel=1e-6, abs=1e-7)
        for primal, dual in [(0, 0), (1e-16, 1e-16), (1e-12, 0), (1e-8, 0), (1e-4, 0), (1e-1, 0), (0, 1e-6), (1, 1)]:
            x = exact.x + primal * np.abs(exact.x).max() * rng.standard_normal(exact.x.shape)
            y = exact.y * (1 + dual * rng.standard_normal(exact.y.shape))
            verdicts.append(assess_each(template.form, numbers, x, y, 1e-6)[0, ERROR] <= 1e-6)
            assert not verdicts[-1] or general_error(problem, template, x, y, exact.x) <= 1e-6
    assert any(verdicts) and not all(verdicts)


def test_disguised_problems_get_no_false_verdict(monkeypatch):
    """Seed 1435 hides a ray in the rounding of huge duals, and the next three a gap in that of a huge x."""

    def unproven(*_):
        raise NotImplementedError

    monkeypatch.setattr(Solver, "choose", unproven)
    verdicts = []
    for seed in [1435, 1470, 7610, 10971, *range(150)]:
        with contextlib.suppress(NotImplementedError):
            verdicts.append(metamorphic.verdict(seed, method="active_set", time_limit=None))
    assert set(verdicts) == {"right"} and len(verdicts) > 10
