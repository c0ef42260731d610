"""Products with stacks of matrices."""

import cvxpy as cp
import numpy as np
import pytest

import compose as co

try:
    cp.Variable((2, 2, 2)) @ np.ones((2, 2, 2))
except ValueError:
    pytest.skip("This CVXPY cannot multiply stacks.", allow_module_level=True)

STACKS = [((3,), (3,)), ((), (3,)), ((3,), ()), ((9,), (9,)), ((2, 1), (3,)), ((1,), (3,))]


@pytest.mark.parametrize("kind", ["real", "complex", "parameter"])
@pytest.mark.parametrize("on_right", [False, True])
@pytest.mark.parametrize(("of_data", "of_variable"), STACKS)
def test_least_squares_recovers_the_variable(of_data, of_variable, on_right, kind):
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((*of_data, 8, 4)), rng.standard_normal((*of_variable, 4, 2))
    A = A + 1j * A[..., ::-1, :] if kind == "complex" else A
    A, truth = (each.swapaxes(-1, -2) if on_right else each for each in (A, truth))
    X, factor = cp.Variable(truth.shape), cp.Parameter(A.shape, value=A) if kind == "parameter" else A
    misfit = X @ factor - truth @ A if on_right else factor @ X - A @ truth
    co.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(misfit)))).solve(tol=1e-9)
    assert X.value == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize(("of_data", "of_variable"), STACKS[:3])
def test_a_stack_costs_no_more_than_its_loop(of_data, of_variable):
    A, X = np.random.default_rng(0).standard_normal((*of_data, 90, 60)), cp.Variable((*of_variable, 60, 30))

    def cost(*products):
        problem = co.from_cvxpy(cp.Problem(cp.Minimize(sum(cp.sum_squares(each - 1) for each in products))))
        return sum(term.operator.cost for term in problem._model.compiled(False).regrouped.form.terms)

    assert cost(A @ X) <= cost(*((A[at] if of_data else A) @ (X[at] if of_variable else X) for at in range(3)))
