import pickle

import numpy as np
import pytest

import compose as co
from compose.planner import METHODS

RNG = np.random.default_rng(1)
B = RNG.standard_normal((3, 4))
PAPER_NAMES = {
    "ppg": "z y",
    "condat_vu": "z y",
    "mfbs": "z y u v",
    "proximal_ama": "x z p",
    "ama": "x z p",
    "dual_proximal_gradient": "x y",
    "egadm": "x y lam y_bar lam_bar x_mean y_mean lam_mean",
    "gadm": "x y lam",
    "admm": "x y lam",
    "douglas_rachford": "x y z",
    "proximal_gradient": "x",
    "subgradient": "x g",
}


def shrinkage():
    X = co.Variable(B.shape)
    return co.Problem(0.5 * co.sum_squares(X - B) + 0.4 * co.l1(X)), X


@pytest.mark.parametrize("method", PAPER_NAMES)
def test_states_carry_the_papers_names(method):
    problem, X = shrinkage()
    states = list(problem.iterate(method, max_iter=3))
    assert [state.iteration for state in states] == [1, 2, 3]
    for name in PAPER_NAMES[method].split():
        assert getattr(states[0], name).shape == (B.size,) and name in dir(states[0])
    assert states[0][X].shape == B.shape and X.value is None and problem.status is None


@pytest.mark.parametrize("textbook", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_states_share_nothing_with_each_other_or_with_the_run(method, textbook):
    x = co.Variable(4)
    problem = co.Problem(co.sum_squares(B @ x - 1) + co.sum_squares(x) + 0.4 * co.l1(x))
    read_late = list(problem.iterate(method, textbook, max_iter=5))
    for late, state in zip(read_late, problem.iterate(method, textbook, max_iter=5), strict=True):
        for key in (x, *state.iterates):
            np.testing.assert_array_equal(state[key], late[key])
            state[key][...] = np.nan


def test_the_primal_and_dual_points_reach_the_closed_form():
    x, t = co.Variable(4), co.Variable()
    total = co.sum(x) == 1
    problem = co.Problem(0.5 * co.sum_squares(x - B[0]) + (t - 2) ** 2, [total])
    *_, last = problem.iterate("admm", tol=1e-9)
    excess = (B[0].sum() - 1) / 4
    np.testing.assert_allclose(last[x], B[0] - excess, atol=1e-4)
    assert isinstance(last[t], float) and last[t] == pytest.approx(2, abs=1e-4)
    assert isinstance(last[total], float) and last[total] == pytest.approx(excess, abs=1e-4)
    assert last["lambda"] is last.lam is last["λ"]


def test_unknown_names_say_what_there_is():
    state = next(shrinkage()[0].iterate("ppg"))
    with pytest.raises(AttributeError, match="iterates are: z, y"):
        _ = state.x
    with pytest.raises(KeyError, match="iterates are: z, y"):
        state["x"]
    with pytest.raises(KeyError, match="not a variable"):
        state[co.Variable()]


def test_a_state_pickles():
    state = next(shrinkage()[0].iterate("ppg"))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(state)).z, state.z)


@pytest.mark.parametrize(
    ("method", "step"), [("proximal_gradient", "step"), ("ppg", "beta"), ("egadm", "gamma"), ("gadm", "gamma")]
)
def test_a_diverging_loop_warns_and_ends(method, step):
    with pytest.warns(co.ComposeWarning, match="outside the theorem"):
        states = list(shrinkage()[0].iterate(method, steps={step: 50.0}, max_iter=2000))
    assert len(states) < 2000 and not states[-1].objective < 1e50
