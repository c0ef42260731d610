"""The published iterations, each beside a plain transcription, and the identities between them."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit

import compose as co
from tests.backends.ama_models import IMAGE, KERNEL, LABELS, TALL, WIDE, D, E, F, N, b, e

COUNT = 25


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def run(problem, method, steps=None):
    return [state.iterates for state in problem.iterate(method, steps=steps, max_iter=COUNT)]


def assert_same(states, expected):
    assert len(states) == COUNT
    for state, wanted in zip(states, islice(expected, COUNT), strict=True):
        for name, value in wanted.items():
            np.testing.assert_allclose(state[name], value, rtol=1e-8, atol=1e-9, err_msg=name)


def logistic_model(M):
    z = co.Variable(N)
    return co.Problem(co.logistic(WIDE @ z) + 0.2 * co.l1(z if M is None else M @ z - 0.1))


def logistic_gradient(z):
    return WIDE.T @ expit(WIDE @ z)


LOGISTIC_L = norm(WIDE) ** 2 / 4


@pytest.mark.parametrize("steps", [None, {"step": 1.7 / LOGISTIC_L}])
def test_proximal_gradient(steps):
    def transcription(step):
        x = np.zeros(N)
        while True:
            x = soft(x - step * logistic_gradient(x), 0.2 * step)
            yield {"x": x}

    assert_same(
        run(logistic_model(None), "proximal_gradient", steps), transcription(**steps or {"step": 1 / LOGISTIC_L})
    )


def ppg(beta, tau, gamma):
    y, z = np.zeros(len(D)), np.zeros(N)
    while True:
        y = np.clip(y + (D @ (z - beta * (logistic_gradient(z) + D.T @ y)) - 0.1) / tau, -0.2, 0.2)
        z = z - gamma * beta * (logistic_gradient(z) + D.T @ y)
        yield {"y": y, "z": z}


PPG_STEPS = {"beta": 0.8 / LOGISTIC_L, "tau": norm(D) ** 2 / LOGISTIC_L, "gamma": 1.3}


def test_ppg():
    problem, defaults = logistic_model(D), {**PPG_STEPS, "beta": 1 / LOGISTIC_L, "gamma": 1.0}
    plan = problem.plan("ppg", textbook=True)
    assert (plan.lipschitz, plan.operator_norm) == pytest.approx((LOGISTIC_L, norm(D)))
    assert plan.steps == pytest.approx(defaults)
    assert_same(run(problem, "ppg"), ppg(**defaults))
    assert_same(run(problem, "ppg", PPG_STEPS), ppg(**PPG_STEPS))


def test_ppg_with_the_identity_is_proximal_gradient():
    problem = logistic_model(None)
    steps = {"beta": 1 / LOGISTIC_L, "tau": 1 / LOGISTIC_L * (1 + 1e-11), "gamma": 1.0}
    assert_same(run(problem, "ppg", steps), ({"z": state["x"]} for state in run(problem, "proximal_gradient")))


def test_ppg_is_proximal_ama_on_the_dual():
    problem = logistic_model(D)
    steps = {"c": PPG_STEPS["beta"], "sigma": 1 / PPG_STEPS["tau"], "theta": PPG_STEPS["gamma"]}
    expected = ({"p": state["z"], "z": state["y"]} for state in run(problem, "ppg", PPG_STEPS))
    assert_same(run(problem, "proximal_ama", steps), expected)


def analysis_model():
    x = co.Variable(N)
    return co.Problem(1.5 * co.sum_squares(x - b) + 0.3 * co.l1(D @ x))


@pytest.mark.parametrize("steps", [None, {"step": 1 / norm(D) ** 2}])
def test_dual_proximal_gradient(steps):
    def transcription(step):
        y = np.zeros(len(D))
        while True:
            x = b + D.T @ y / 3
            y = y - step * D @ x + step * soft(D @ x - y / step, 0.3 / step)
            yield {"x": x, "y": y}

    expected = transcription(**steps or {"step": 3 / norm(D) ** 2})
    assert_same(run(analysis_model(), "dual_proximal_gradient", steps), expected)


@pytest.mark.parametrize("method", ["ama", "proximal_ama"])
def test_the_dual_proximal_method_is_ama(method):
    expected = ({"x": state["x"], "p": state["y"]} for state in run(analysis_model(), "dual_proximal_gradient"))
    assert_same(run(analysis_model(), method), expected)


def test_ama_solves_its_z_step():
    x, z, B = co.Variable(N), co.Variable(3), F[:, :3]
    problem = co.Problem(co.sum_squares(x - b) + 0.2 * co.l1(z), [E @ x + B @ z == e])
    step, p, v = 3 / norm(E) ** 2, np.zeros(len(e)), cp.Variable(3)
    for state in run(problem, "ama", {"c": step, "inner_steps": 2000})[:3]:
        u = b + E.T @ p / 2
        cost = 0.2 * cp.norm1(v) - p @ B @ v + step / 2 * cp.sum_squares(E @ u + B @ v - e)
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        p = p + step * (e - E @ u - B @ v.value)
        np.testing.assert_allclose(np.r_[state["x"], state["z"], state["p"]], np.r_[u, v.value, p], atol=1e-6)


H2 = TALL[:5, :7]
L1, L2 = LOGISTIC_L, 2 * norm(H2) ** 2


def general_model():
    """f = ‖x - b‖² on x ≥ -1, h₁ logistic, g = ‖z‖₁/5 and h₂ = ‖H₂z‖²."""
    x, z = co.Variable(N), co.Variable(7)
    cost = co.sum_squares(x - b) + co.logistic(WIDE @ x) + 0.2 * co.l1(z) + co.sum_squares(H2 @ z)
    return co.Problem(cost, [E @ x + F @ z == e, x >= -1])


def proximal_ama(c, sigma, metric, theta=1.0, c_limit=None, metric_limit=None, decay=1.0):
    x, z, p = np.zeros(N), np.zeros(7), np.zeros(len(e))
    slack = 1 / sigma - c * norm(F) ** 2
    while True:
        x = np.maximum((2 * b + E.T @ p - logistic_gradient(x) + metric * x) / (2 + metric), -1)
        z = soft(z - sigma * 2 * H2.T @ H2 @ z + sigma * F.T @ (p + c * (e - E @ x - F @ z)), 0.2 * sigma)
        p = p + theta * c * (e - E @ x - F @ z)
        yield {"x": x, "z": z, "p": p}
        if c_limit is not None:
            c, metric = c_limit + decay * (c - c_limit), metric_limit + decay * (metric - metric_limit)
            sigma = 1 / (slack + c * norm(F) ** 2)


def test_proximal_ama_with_its_own_steps():
    plan = general_model().plan("proximal_ama", textbook=True)
    step = 2 / norm(E) ** 2
    defaults = {"c": step, "sigma": 1 / (1.001 * step * norm(F) ** 2 + L2), "metric": L1, "theta": 1.0}
    assert plan.steps == pytest.approx(defaults)
    assert plan.operator_norm == pytest.approx(norm(E))
    assert_same(run(general_model(), "proximal_ama"), proximal_ama(**defaults))


@pytest.mark.parametrize("falling", [{}, {"c_limit": 0.5 / norm(E) ** 2, "metric_limit": 0.6 * L1, "decay": 0.9}])
def test_proximal_ama_with_set_and_variable_metrics(falling):
    step = 3.5 / norm(E) ** 2
    steps = {"c": step, "sigma": 1 / (step * norm(F) ** 2 + 0.6 * L2), "metric": 2 * L1, **falling}
    assert_same(run(general_model(), "proximal_ama", steps), proximal_ama(**steps))
    problem = general_model()
    value = problem.solve("proximal_ama", textbook=True, steps=steps)
    assert problem.status == "optimal"
    assert value == pytest.approx(general_model().solve("admm"), rel=1e-5)


def test_relaxation_saves_iterations():
    counts = []
    for theta in (1.0, 1.45):
        problem = analysis_model()
        problem.solve("proximal_ama", textbook=True, steps={"c": 0.3 / norm(D) ** 2, "theta": theta}, callback=id)
        counts.append(next(record.iteration for record in problem.result.history if record.gap < 1e-5))
    assert counts[1] < 0.8 * counts[0]


@pytest.mark.parametrize("metric", [0.0, 10.0])
def test_the_kernel_svm_gets_the_papers_split(metric):
    """min ½xᵀKx + g(z) subject to Kx - z = 0, with M₁ a multiple of K."""
    x = co.Variable(N)
    problem = co.Problem(0.5 * co.quad_form(x, KERNEL) + co.sum(co.pos(1 - co.multiply(LABELS, KERNEL @ x))))
    step = np.linalg.eigvalsh(KERNEL)[0] / norm(KERNEL) ** 2
    plan = problem.plan("proximal_ama", textbook=True)
    assert (plan.lipschitz, plan.operator_norm) == pytest.approx((norm(KERNEL), norm(KERNEL)))
    assert plan.steps == pytest.approx({"c": step, "sigma": 1 / step, "metric": 0, "theta": 1})

    def transcription():
        u, p = np.zeros((2, N))
        while True:
            u = np.linalg.solve((1 + metric) * KERNEL, KERNEL @ (p + metric * u))
            margins = LABELS * (KERNEL @ u - p / step)
            z = LABELS * np.where(margins > 1, margins, np.minimum(margins + 1 / step, 1))
            p = p + step * (z - KERNEL @ u)
            # The term's argument is 1 - labels·z, so its multiplier takes the labels' signs.
            yield {"x": u, "p": -LABELS * p}

    assert_same(run(problem, "proximal_ama", {"metric": metric}), transcription())


def test_deblurring_runs_on_the_dual_as_in_the_paper():
    """min f*(p) + g*(q) subject to Aᵀp + Lᵀq = 0, whose multiplier is the image."""
    blur, X = np.outer([1, 2, 1], [1, 2, 1]) / 16, co.Variable(IMAGE.shape)
    fit = 0.5 * co.sum_squares(co.convolve(blur, X, mode="reflect") - IMAGE)
    problem = co.Problem(fit + 0.01 * co.l21(co.gradient(X), axis=0))
    units = np.eye(IMAGE.size).reshape(-1, *IMAGE.shape)
    A = np.array([ndimage.convolve(unit, blur, mode="reflect").ravel() for unit in units]).T
    slopes = np.diff(units, axis=1, append=units[:, -1:]), np.diff(units, axis=2, append=units[:, :, -1:])
    L = np.stack(slopes, axis=1).reshape(IMAGE.size, -1).T
    plan, step, sigma = problem.plan("proximal_ama", textbook=True), 1.9, 1 / (8 * 1.9)
    assert (plan.lipschitz, plan.operator_norm, plan.steps["c"]) == pytest.approx((1.0, norm(L), 1.0))

    def transcription():
        x, q = np.zeros(IMAGE.size), np.zeros(2 * IMAGE.size)
        while True:
            p = A @ x - IMAGE.ravel()
            pairs = (q + sigma * L @ (x - step * (A.T @ p + L.T @ q))).reshape(2, -1)
            q = (pairs / np.maximum(1, np.hypot(*pairs) / 0.01)).ravel()
            x = x - step * (A.T @ p + L.T @ q)
            yield {"p": x, "z": q}

    assert_same(run(problem, "proximal_ama", {"c": step, "sigma": sigma}), transcription())


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        ("proximal_ama", {"c": 100.0}),
        ("proximal_ama", {"sigma": 1e4}),
        ("proximal_ama", {"theta": 50.0}),
        ("ama", {"c": 100.0}),
        ("dual_proximal_gradient", {"step": 100.0}),
        ("egadm", {"gamma": 30.0}),
        ("gadm", {"gamma": 30.0}),
        ("egadm", {"tau": 1e-5}),
    ],
)
def test_steps_out_of_range_warn_and_run(method, steps):
    X = co.Variable(IMAGE.shape)
    problem = co.Problem(co.sum_squares(X - IMAGE) + co.nuclear_norm(D[2:7, :5] @ X), [D[:2, :5] @ X == 1])
    with pytest.warns(co.ComposeWarning) as caught:
        problem.solve(method, textbook=True, steps=steps, max_iter=300)
        states = list(problem.iterate(method, steps=steps, max_iter=300))
    assert "outside the theorem's range" in str(caught[0].message)
    assert states
    assert problem.status != "optimal"
