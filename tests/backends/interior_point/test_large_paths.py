"""What the interior point method does only for large models, against SCS and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.backends.interior_point import augmented, kkt, newton, reductions, rows, settled
from compose.backends.interior_point.schur import SchurBlock
from compose.backends.interior_point.symmetric import Semidefinite
from compose.kernels import entrywise
from tests.backends.interior_models import INFEASIBLE, MODELS, UNBOUNDED, instance, reference, solved


@pytest.fixture
def as_if_large(monkeypatch):
    for module, name in [
        (augmented, "SMALL"),
        (augmented, "COMPILED_ENTRIES"),
        (entrywise, "FUSED_SIZE"),
        (kkt, "COMPILED_COST"),
        (newton, "SMALL"),
        (rows, "LEAST_DIAGONAL"),
    ]:
        monkeypatch.setattr(module, name, 0)


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum(name, as_if_large):
    problem = solved(instance(name, co, 0))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(reference(name).value, rel=1e-6)


@pytest.mark.parametrize("name", INFEASIBLE | UNBOUNDED)
def test_problems_without_a_solution(name, as_if_large):
    assert solved(instance(name, co, 0)).status == ("infeasible" if name in INFEASIBLE else "unbounded")


def test_trend_filtering_with_uneven_weights(as_if_large):
    def model(lib):
        rng, x = np.random.default_rng(0), lib.Variable(400)
        misfit = lib.multiply(rng.uniform(0.5, 2, 400), x - np.cumsum(rng.standard_normal(400)))
        return lib.Problem(lib.Minimize(lib.sum_squares(misfit) + 20 * lib.norm1(lib.diff(x, 2))))

    assert solved(model(co)).value == pytest.approx(model(cp).solve("CLARABEL"), rel=1e-7)


@pytest.mark.parametrize("collinearity", [0.0, 1 - 1e-5])
def test_single_precision_serves_until_the_columns_are_too_alike(collinearity, monkeypatch):
    def model(lib):
        rng, x = np.random.default_rng(0), lib.Variable(40)
        A = (1 - collinearity) * rng.standard_normal((400, 40)) + collinearity * rng.standard_normal((400, 1))
        return lib.Problem(lib.Minimize(lib.norm1(A @ x - rng.standard_normal(400))))

    used, factor = [], reductions.Normal.factor
    monkeypatch.setattr(newton, "SINGLE_PRODUCTS", 0)
    monkeypatch.setattr(reductions.Normal, "factor", lambda self, *given: used.append(self) or factor(self, *given))
    problem = solved(model(co))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(model(cp).solve("HIGHS"), rel=1e-7)
    assert (used[0].is_rough, used[-1].is_rough) == (True, not collinearity)


TALL_MODELS = {
    "deviations": lambda lib, r, x: (lib.norm1(r) + 3 * lib.norm1(x), []),
    "huber": lambda lib, r, x: (lib.sum(lib.huber(r, 0.05)), [lib.sum(x) == 1]),
    "hinge": lambda lib, r, x: (lib.sum(lib.pos(r)) + lib.sum_squares(x), []),
    "polytope": lambda lib, r, x: (lib.sum(x), [r <= 8]),
}


@pytest.mark.parametrize("is_rash", [False, True])
@pytest.mark.parametrize("name", TALL_MODELS)
def test_settled_rows_are_left_out_and_a_wrong_guess_is_dropped(name, is_rash, monkeypatch):
    def model(lib):
        rng, x = np.random.default_rng(0), lib.Variable(10)
        objective, constraints = TALL_MODELS[name](lib, rng.standard_normal((1500, 10)) @ x - rng.normal(size=1500), x)
        return lib.Problem(lib.Minimize(objective), constraints)

    guesses, narrow = [], settled.Narrowed
    monkeypatch.setattr(settled, "Narrowed", lambda at, kept: guesses.append(kept) or narrow(at, kept))
    monkeypatch.setattr(settled, "LEAST_ENTRIES", 0)
    for constant, value in {"SAFE_MOVES": 1e-3, "SETTLING_ERROR": np.inf, "LEAST_KEPT": 1}.items() if is_rash else ():
        monkeypatch.setattr(settled, constant, value)
    problem = solved(model(co))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(model(cp).solve("CLARABEL"), rel=1e-6)
    assert len(guesses) > is_rash


@pytest.mark.parametrize("density", [0.05, 0.3, 1.0])
def test_crosses_give_the_traces_of_the_definition(density):
    rng, cone = np.random.default_rng(0), Semidefinite(9)
    cone.rescale(*(cone.packing() @ (root @ root.T).ravel() for root in rng.standard_normal((2, 9, 12))))
    A = sp.random_array((cone.size, 25), density=density, random_state=rng, format="csr")
    block = SchurBlock(cone, slice(0, cone.size), A)
    block.by_crosses = True
    images = (cone.packing().T @ A[:, block.touched].toarray()).T.reshape(-1, 9, 9) @ cone.metric
    block.add_to(found := np.ones((len(images),) * 2))
    np.testing.assert_allclose(np.triu(found - 1), np.triu(np.einsum("pij,qji->pq", images, images)), atol=1e-10)
