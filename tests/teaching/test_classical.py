"""The classical methods against NumPy transcriptions, Clarabel, their own LaTeX, and each other."""

import numpy as np
import pytest

import compose as co
from compose.planner.registry import CLASSICAL
from tests.report.test_plan_latex import models as written_models
from tests.report.test_plan_latex import replay

RNG = np.random.default_rng(5)
N = 6
A, D, E = RNG.standard_normal((12, N)) / 3, RNG.standard_normal((4, N)), RNG.standard_normal((2, N))
B, C, OFFSET, RIGHT = RNG.standard_normal(12), RNG.standard_normal(N), RNG.standard_normal(4), RNG.standard_normal(2)
T, S = 0.2, 0.15


def model(name, lib=co):
    x = lib.Variable(N)
    fit, near = 0.5 * lib.sum_squares(A @ x - B), 0.5 * lib.sum_squares(x - C)
    sparse, mapped = 0.2 * lib.norm1(x), 0.3 * lib.norm1(D @ x - OFFSET)
    objective, constraints = {
        "lasso": (fit + sparse, []),
        "shrink": (near + sparse + C @ x / 3, []),
        "boxed": (fit + sparse, [x <= 0.3]),
        "analysis": (fit + mapped, []),
        "both": (fit + sparse + mapped, []),
        "nonsmooth": (sparse + mapped, []),
        "equations": (fit + C @ x, [E @ x == RIGHT]),
    }[name]
    return lib.Problem(lib.Minimize(objective), constraints), x


def soft(v, s):
    return np.sign(v) * np.maximum(np.abs(v) - s, 0)


def gradient(x):
    return A.T @ (A @ x - B)


def clip(y):
    """The prox of sh*, for the mapped term."""
    return np.clip(y - S * OFFSET, -0.3, 0.3)


def ista(x, y, z, a):
    return soft(x - T * gradient(x), 0.2 * T), y, z, a


def fista(x, y, v, a):
    new, next_a = soft(v - T * gradient(v), 0.2 * T), (1 + np.sqrt(1 + 4 * a * a)) / 2
    return new, y, new + (a - 1) / next_a * (new - x), next_a


def proximal_point(x, y, z, a):
    return soft((x + T * (C - C / 3)) / (1 + T), 0.2 * T / (1 + T)), y, z, a


def davis_yin(x, y, z, a):
    x = np.minimum(z, 0.3)
    return x, y, z + 1.3 * (soft(2 * x - z - T * gradient(x), 0.2 * T) - x), a


def reflections(rho):
    def step(x, y, z, a):
        x = soft(z, 0.2 * T)
        return x, y, z + rho * (np.linalg.solve(np.eye(N) + T * A.T @ A, 2 * x - z + T * A.T @ B) - x), a

    return step


def chambolle_pock(x, y, z, a):
    new = soft(x - T * D.T @ y, 0.2 * T)
    return x + 1.3 * (new - x), y + 1.3 * (clip(y + S * D @ (2 * new - x)) - y), z, a


def pd3o(weight):
    def step(x, y, z, a):
        x = soft(z, weight * T)
        y = clip(y - T * S * D @ D.T @ y + S * D @ (2 * x - z - T * gradient(x)))
        return x, y, x - T * gradient(x) - T * D.T @ y, a

    return step


def multipliers(penalty):
    def step(x, y, z, a):
        x = np.linalg.solve(A.T @ A + penalty * E.T @ E, A.T @ B - C - E.T @ (y[:2] - penalty * RIGHT))
        return x, y[:2] + 0.01 * (E @ x - RIGHT), z, a

    return step


CASES = {
    "ista": ("lasso", {"step": T}, ista),
    "forward_backward": ("lasso", {"step": T}, ista),
    "fista": ("lasso", {"step": T}, fista),
    "proximal_point": ("shrink", {"step": T}, proximal_point),
    "davis_yin": ("boxed", {"step": T, "relaxation": 1.3}, davis_yin),
    "douglas_rachford": ("lasso", {"step": T, "relaxation": 1.3}, reflections(1.3)),
    "peaceman_rachford": ("lasso", {"step": T}, reflections(2)),
    "chambolle_pock": ("nonsmooth", {"step": T, "dual_step": S, "relaxation": 1.3}, chambolle_pock),
    "pdhg": ("nonsmooth", {"step": T, "dual_step": S, "relaxation": 1.3}, chambolle_pock),
    "pd3o": ("both", {"step": T, "dual_step": S}, pd3o(0.2)),
    "papc": ("analysis", {"step": T, "dual_step": S}, pd3o(0)),
    "dual_ascent": ("equations", {"dual_step": 0.01}, multipliers(0)),
    "method_of_multipliers": ("equations", {"dual_step": 0.01}, multipliers(0.01)),
}


def iterates(problem, method, name="x", **options):
    states = [state[name] for state in problem.iterate(method, max_iter=20, **options)]
    assert len(states) == 20
    return np.array(states)


@pytest.mark.parametrize("method", [*CLASSICAL, "douglas_rachford"])
def test_the_first_twenty_iterates_are_the_transcriptions(method):
    name, steps, step = CASES[method]
    state, expected = (np.zeros(N), np.zeros(4), np.zeros(N), 1.0), []
    for _ in range(20):
        state = step(*state)
        expected.append(state[0])
    np.testing.assert_allclose(iterates(model(name)[0], method, steps=steps), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", CLASSICAL)
def test_each_reaches_clarabels_optimum_wherever_it_applies(method):
    cvxpy, solved = pytest.importorskip("cvxpy"), []
    for name in ("lasso", "shrink", "boxed", "both", "equations"):
        problem, x = model(name)
        x.value = np.full(N, 7.0)
        try:
            value = problem.solve(method)
        except co.PlanningError:
            continue
        assert (problem.status, problem.result.method) == ("optimal", method)
        assert value == pytest.approx(model(name, cvxpy)[0].solve("CLARABEL"), rel=1e-5)
        solved.append(name)
    assert solved


@pytest.mark.parametrize("method", CASES)
def test_the_written_iteration_gives_the_iterates_of_the_run(method):
    name, steps, _ = CASES[method]
    assert replay(model(name)[0], method, steps)
    for problem in [model("equations")[0], *written_models().values()]:
        try:
            text = problem.plan(method).latex()
        except co.PlanningError:
            continue
        assert text.isascii() and ("reduces to" in text) == (method in CLASSICAL)
        if r"\operatorname{dom}" not in text and not any(rf"\,{letter}}}" in text for letter in "gh"):
            replay(problem, method)


def test_pd3o_is_chambolle_pock_without_f():
    x = co.Variable(N)
    problem, steps = co.Problem(0.2 * co.l1(x) + 0.3 * co.l1(D @ x - OFFSET)), {"step": T, "dual_step": S}
    for name in "xy":
        ours, theirs = (iterates(problem, each, name, steps=steps) for each in ("pd3o", "chambolle_pock"))
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "general", "steps", "special", "its_steps", "vector"),
    [
        ("boxed", "pd3o", {"step": T, "dual_step": 1 / T}, "davis_yin", {"step": T}, "z"),
        ("analysis", "pd3o", {"step": T, "dual_step": S}, "papc", {"step": T, "dual_step": S}, "z"),
        ("both", "papc", {"step": T, "dual_step": S}, "ppg", {"beta": T, "tau": 1 / S}, "z"),
        ("both", "papc", {"step": T, "dual_step": S}, "ppg", {"beta": T, "tau": 1 / S}, "y"),
        ("lasso", "ista", {}, "proximal_gradient", {}, "x"),
    ],
)
def test_reductions(name, general, steps, special, its_steps, vector):
    problem = model(name)[0]
    expected = iterates(problem, special, vector, steps=its_steps)
    np.testing.assert_allclose(iterates(problem, general, vector, steps=steps), expected, atol=1e-12)


def test_davis_yin_is_douglas_rachford_without_f_and_ista_without_h():
    x = co.Variable(N)
    fit = 0.5 * co.sum_squares(A @ x - B)
    problem, steps = co.Problem(fit + 0.2 * co.l1(x)), {"step": T, "relaxation": 1.3}
    ours = iterates(problem, "davis_yin", "z", steps=steps, split=problem.split(h=[fit]))
    for split in (None, problem.split(), problem.split(h=[fit])):
        np.testing.assert_allclose(
            ours, iterates(problem, "douglas_rachford", "z", steps=steps, split=split), atol=1e-12
        )
    # Its first x is the prox of zero.
    np.testing.assert_allclose(iterates(problem, "davis_yin")[1:], iterates(problem, "ista")[:-1], atol=1e-12)


@pytest.mark.parametrize("method", ["admm", "douglas_rachford"])
def test_two_proxes_in_the_order_that_the_user_chose(method):
    x = co.Variable(N)
    fit, sparse = 0.5 * co.sum_squares(A @ x - B), 0.2 * co.l1(x)
    problem = co.Problem(fit + sparse)
    split = problem.split(g=[fit], h=[sparse])
    first = iterates(problem, method, split=split)[0]
    np.testing.assert_allclose(first, np.linalg.solve(np.eye(N) + A.T @ A, A.T @ B), atol=1e-12)
    assert replay(problem, method, split=split)
    (run,) = co.compare(problem, method, split=split)
    assert run.status == "optimal" and (run.bound.measured <= run.bound.limit).all()


@pytest.mark.parametrize(
    ("method", "name", "message"),
    [
        ("fista", "analysis", r"takes no h, and h holds 0.3 \* \w*1\("),
        ("davis_yin", "analysis", "needs K = I"),
        ("proximal_point", "lasso", "g has no prox"),
        ("dual_ascent", "lasso", "quadratic f and linear equations"),
        ("fist", "lasso", "Did you mean 'fista' or 'ista'"),
        ("Chambolle-Pock", "lasso", "Did you mean 'chambolle_pock'"),
    ],
)
def test_a_refusal_says_why(method, name, message):
    with pytest.raises(co.PlanningError, match=message):
        model(name)[0].solve(method)


@pytest.mark.parametrize(
    ("method", "steps"),
    [("fista", {"step": 1.0}), ("davis_yin", {"relaxation": 1.6}), ("chambolle_pock", {"step": 9, "dual_step": 9})],
)
def test_a_step_outside_its_range_warns(method, steps):
    with pytest.warns(co.ComposeWarning, match="outside the theorem"):
        model("lasso")[0].plan(method, steps=steps)


@pytest.mark.parametrize("seed", range(3))
def test_no_bound_is_crossed(seed):
    rng = np.random.default_rng(seed)
    M, K, b, d = (
        rng.standard_normal((8, 5)),
        rng.standard_normal((3, 5)),
        rng.standard_normal(8),
        rng.standard_normal(3),
    )
    x, (t, rho) = co.Variable(5), rng.uniform(0.1, 1.4, 2)
    fit, sparse = co.sum_squares(M @ x - b) / 9, 0.1 * co.l1(x - 0.1)
    entries = ["fista", "pd3o", "papc", "condat_vu", {"method": "admm", "steps": {"rho": t}}]
    entries += [{"method": name, "steps": {"relaxation": rho}} for name in ("davis_yin", "douglas_rachford", "pdhg")]
    problems = [
        co.Problem(fit + sparse),
        co.Problem(co.logistic(M @ x) / 9 + sparse + b[:5] @ x, [x >= -1, x <= 0.5]),
        co.Problem(fit + sparse + 0.2 * co.norm2(K @ x - d)),
    ]
    runs = [run for problem in problems for run in co.compare(problem, entries, max_iter=40)]
    assert len({run.method for run in runs}) == len(entries)
    for run in runs:
        assert (run.bound.measured <= run.bound.limit).all(), run.label
        assert (run.bound.measured[:4] > 1e-4 * run.bound.limit[:4]).any(), run.label
