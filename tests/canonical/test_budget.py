"""Compiling a model and writing out its maps ask the budget first."""

import itertools
import sys
import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose import budget
from compose import operators as ops
from compose.budget import Budget, OutOfTime
from compose.canonical.blocks import Components
from compose.canonical.model import Model
from compose.canonical.parametric import lower_parametric
from compose.canonical.rewrites import CONDITIONING
from compose.errors import MemoryLimitError


def looped(n, library=co):
    x, state, cost = library.Variable(n + 1), 0, 0
    for i in range(n):
        state = 0.5 * state + x[i] if i < 40 else x[i]
        cost += library.square(state) + library.abs(x[i] - 1)
    return library.Problem(library.Minimize(cost), [x[i + 1] - 0.5 * x[i] >= i % 3 for i in range(n)])


def compile_all(problem):
    model = Model(problem._model.objective, problem.constraints)
    Components.of(model.compiled(False).regrouped.form)
    lower_parametric(model)


def calls_between_asks(action, monkeypatch):
    """The function calls of the longest stretch without an ask, as a share of all."""
    calls, asks = itertools.count(), [0]
    monkeypatch.setattr(budget, "check", lambda: asks.append(next(calls)))
    sys.setprofile(lambda *_: next(calls))
    try:
        action()
    finally:
        sys.setprofile(None)
    return np.diff([*asks, total := next(calls)]).max() / total


def test_no_long_stretch_in_compiling(monkeypatch):
    compile_all(looped(40))
    problem = looped(400)
    assert calls_between_asks(lambda: compile_all(problem), monkeypatch) < 0.02


def test_no_long_stretch_in_translating(monkeypatch):
    co.from_cvxpy(looped(5, cp))
    problem = looped(200, cp)
    assert calls_between_asks(lambda: co.from_cvxpy(problem), monkeypatch) < 0.02


def test_a_solve_is_right_wherever_an_earlier_one_ran_out_of_time(monkeypatch):
    expected, stops = looped(40, cp).solve("CLARABEL"), 0
    for limit in np.geomspace(1, 3e4, 25):
        problem = looped(40)
        with monkeypatch.context() as patch:
            patch.setattr(time, "perf_counter", itertools.count().__next__)
            try:
                with Budget(limit):
                    problem.plan()
            except OutOfTime:
                stops += 1
        assert problem.solve(tol=1e-8) == pytest.approx(expected)
    assert 10 < stops < 25


def arrow(n):
    return ops.Sparse(sp.vstack([sp.eye_array(n), sp.csr_array(np.ones((1, n)))]))


WRITE_OUTS = {
    "triangle": lambda: ops.cumulative_sum((10**5,), 0).matrix(),
    "transform": lambda: ops.cosine((10**5,), (0,)).sparse(),
    "triplets": lambda: ops.along_axis(ops.Dense(np.ones((1000, 1000))), 10**4, 1).triplets(),
    "columns": lambda: ops.cosine((10**5,), (0,)).columns(np.arange(10**5)),
    "dense gram": lambda: ops.Dense(np.ones((2, 10**5))).gram(),
    "sparse gram": lambda: arrow(10**5).gram(),
    "convolution": lambda: ops.convolution(np.ones((101, 101)), (1000, 1000), "same").matrix(),
}


@pytest.mark.parametrize("name", WRITE_OUTS)
def test_a_matrix_that_cannot_fit_is_refused_with_its_size(name, monkeypatch):
    monkeypatch.setattr(budget, "memory_limit", lambda: 4e9)
    with pytest.raises(MemoryLimitError, match=r"shape \(\d+, \d+\) would take about \d+ GB"):
        WRITE_OUTS[name]()


def test_what_exists_or_fits_is_not_refused(monkeypatch):
    monkeypatch.setattr(budget, "memory_limit", lambda: 1e8)
    data = np.zeros((4000, 4000))
    assert ops.Dense(data).matrix() is data
    assert ops.cumulative_sum((3000,), 0).matrix().shape == (3000, 3000)


def test_a_gram_matrix_does_not_begin_unless_it_can_end(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    with Budget(0.1), pytest.raises(OutOfTime, match="would take"):
        ops.Dense(np.zeros((4000, 4000))).gram()


def test_a_rewrite_that_cannot_end_is_left_out(monkeypatch):
    A = np.random.default_rng(0).standard_normal((2000, 200))
    form = co.Problem(co.sum_squares(A @ co.Variable(200) - 1))._model.compiled(False).regrouped.form
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    with Budget(0.0, started=0.001 - budget.GRACE_SECONDS):
        assert CONDITIONING["gram"](form) is None
    assert CONDITIONING["gram"](form) is not None


def test_a_norm_estimate_stops_and_keeps_nothing(monkeypatch):
    matrix = np.random.default_rng(0).standard_normal((900, 800))
    operator = ops.Dense(matrix)
    monkeypatch.setattr(time, "perf_counter", itertools.count().__next__)
    with Budget(5), pytest.raises(OutOfTime):
        _ = operator.norm
    assert 1 <= operator.norm / np.linalg.norm(matrix, 2) <= 1.011
