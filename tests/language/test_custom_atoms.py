import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy
from scipy.optimize import minimize

import compose as co

rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 6)), rng.standard_normal(12)


class Softplus(co.Atom):
    nonneg = increasing = True

    def value(self, x):
        return np.logaddexp(0, x).sum()

    def gradient(self, x):
        return np.exp(-np.logaddexp(0, -x))


class RowNorms(co.Atom):
    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * np.linalg.norm(x, axis=1).sum()

    def prox(self, v, step):
        lengths = np.linalg.norm(v, axis=1, keepdims=True)
        v *= 1 - self.weight * step / np.maximum(lengths, self.weight * step)
        return v


class Barrier(co.Atom):
    def value(self, x):
        return -np.log(x).sum() if (x > 0).all() else np.inf

    def gradient(self, x):
        return -1 / x

    def prox(self, v, step):
        root = np.sqrt(v * v + 4 * step) + abs(v)
        return np.where(v > 0, root / 2, 2 * step / root)

    def project(self, x):
        return np.maximum(x, 0)


OURS = {"soft": Softplus(), "rows": RowNorms(2.0), "light": RowNorms(0.5), "barrier": Barrier()}
THEIRS = {
    "soft": lambda e: cp.sum(cp.logistic(e)),
    "rows": lambda e: 2 * cp.mixed_norm(e),
    "light": lambda e: 0.5 * cp.mixed_norm(e),
    "barrier": lambda e: -cp.sum(cp.log(e)),
}
MODELS = [
    "soft(A @ x - b) + 0.3 * m.norm1(x), []",
    "soft(A @ x - b) + soft(2 * b - A @ x), []",
    "soft(m.abs(A @ x - b)), []",
    "m.sum_squares(x - 1), [soft(x[:2]) <= 2]",
    "m.sum_squares(A @ x - b) + rows(X), []",
    "m.sum_squares(A @ x - b) + rows(X) + light(X.T), []",
    "m.sum_squares(A @ x - b), [rows(X) <= 0.5]",
    "m.sum_squares(A @ x - b) + barrier(x), []",
]


@pytest.mark.parametrize("source", MODELS)
def test_own_atoms_solve_as_the_built_in_ones(source):
    problems = []
    for library, functions in ((co, OURS), (cp, THEIRS)):
        x = library.Variable(6)
        names = {"m": library, "x": x, "X": x.reshape((3, 2), order="C"), "A": A, "b": b, **functions}
        cost, constraints = eval(source, names)
        problems.append(library.Problem(library.Minimize(cost), constraints))
    ours = pickle.loads(pickle.dumps(problems[0]))
    assert ours.solve(max_iter=5000) == pytest.approx(problems[1].solve(solver="CLARABEL"), rel=1e-5)
    assert ours.status == "optimal"


def test_an_own_atom_prints_and_has_a_value():
    expression = Softplus()(co.Variable(2, "x", value=[0, 0]) + 0)
    assert (repr(expression), expression.sign) == ("Softplus(x + 0)", "NONNEGATIVE")
    assert expression.value == pytest.approx(2 * np.log(2))


def squares(self, x):
    return x @ x


BROKEN = [
    ({"gradient": lambda self, x: 2 * x}, r"must define value\(self, x\)"),
    ({"value": squares}, "must define gradient.* or prox"),
    ({"value": lambda self, x: x * x, "gradient": lambda self, x: 2 * x}, "one real number"),
    ({"value": squares, "gradient": lambda self, x: 2 * x[:, None]}, r"shape \(3,\)"),
    ({"value": squares, "prox": lambda self, v, step: None}, r"shape \(3,\)"),
    ({"value": squares, "gradient": lambda self, x: x}, "gradient does not agree"),
    ({"value": squares, "prox": lambda self, v, step: v / (1 + step)}, "prox does not agree"),
    ({"value": lambda self, x: -x @ x, "gradient": lambda self, x: -2 * x}, "not convex"),
    ({"value": squares, "gradient": lambda self, x: 2 * x, "lipschitz": -1}, "lipschitz"),
]


@pytest.mark.parametrize(("members", "words"), BROKEN)
def test_a_subclass_that_gives_too_little_or_contradicts_itself(members, words):
    with pytest.raises(co.ComposeError, match=words):
        type("Mine", (co.Atom,), members)()(co.Variable(3))


def test_a_symbolic_atom_acts_on_each_entry():
    t, x = sympy.Symbol("t", real=True), co.Variable(6, "x")
    loss = co.symbolic_atom(sympy.sqrt(1 + t**2), t, "pseudo_huber")
    assert repr(loss(x)) == "pseudo_huber(x)" and loss(x).shape == (6,)
    expected = minimize(lambda point: np.hypot(1, A @ point - b).sum(), np.zeros(6)).fun
    assert co.Problem(co.sum(loss(A @ x - b))).solve() == pytest.approx(expected, rel=1e-5)
