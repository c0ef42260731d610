import sys

import numpy as np
import pytest
import sympy
from scipy.special import xlogy

import compose as co

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::compose.ComposeWarning")

RNG = np.random.default_rng(3)
A, B = RNG.standard_normal((20, 6)), RNG.standard_normal(20)
ODD_NAME = "_<b>a_1&$\\ $"


@pytest.fixture(autouse=True)
def untouched_style():
    from matplotlib import pyplot

    matplotlib.use("Agg")
    before = matplotlib.rcParams.copy()
    yield
    pyplot.close("all")
    assert matplotlib.rcParams == before


def lasso():
    x = co.Variable(6)
    return co.Problem(0.5 * co.sum_squares(A @ x - B) + 0.1 * co.l1(x))


class Magnitude(co.Atom):
    def value(self, x):
        return np.abs(x).sum()

    def prox(self, v, step):
        return soft(v, step)


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def within(low, high, y, value):
    return np.where((low - 1e-9 <= y) & (y <= high + 1e-9), value, np.inf)


U = sympy.Symbol("u")
#: The prox with step 1/2, and the conjugate.
CLOSED_FORMS = {
    "abs": (lambda: co.abs, lambda v: soft(v, 0.5), lambda y: within(-1, 1, y, 0)),
    "subclass": (Magnitude, lambda v: soft(v, 0.5), lambda y: within(-1, 1, y, 0)),
    "huber": (lambda: co.huber, lambda v: v - np.clip(v / 2, -1, 1), lambda y: within(-2, 2, y, y**2 / 4)),
    "symbolic": (lambda: co.symbolic_atom(U**2, U), lambda v: v / 2, lambda y: y**2 / 4),
    "concave": (
        lambda: co.log,
        lambda v: (v + np.sqrt(v**2 + 2)) / 2,
        lambda y: within(-9, -1e-3, y, -1 - xlogy(1, np.abs(y))),
    ),
    "bounds": (lambda: 0 * co.Variable(bounds=(-1, 2)), lambda v: np.clip(v, -1, 2), lambda y: np.maximum(-y, 2 * y)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_an_atoms_curves_are_its_closed_forms(name):
    atom, prox, conjugate = CLOSED_FORMS[name]
    _, middle, right = co.plot_atom(atom(), step=0.5).axes
    v, drawn = middle.lines[0].get_data()
    np.testing.assert_allclose(drawn, prox(v), atol=0.005)
    y, drawn = right.lines[0].get_data()
    np.testing.assert_allclose(drawn, conjugate(y), atol=0.005)


def test_an_expression_plots_itself_and_keeps_its_value_and_name():
    t = co.Variable(name=ODD_NAME, value=7.0)
    figure = co.abs(t).plot(limits=(-2, 2))
    figure.canvas.draw()
    v, envelope = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(envelope, np.where(np.abs(v) <= 1, v**2 / 2, np.abs(v) - 0.5), atol=1e-4)
    assert figure.get_suptitle() == f"abs({ODD_NAME})" and t.value == 7


@pytest.mark.parametrize(
    ("atom", "options", "message"),
    [
        (co.l1(co.Variable(3)), {}, "one real scalar variable"),
        (co.abs(co.Variable()) - co.exp(co.Variable()), {}, "one real scalar variable"),
        (lambda u: co.abs(u) - co.exp(u), {}, "convex or concave"),
        (co.abs(co.Variable() - co.Parameter()), {}, "no value"),
        ("huber", {}, "needs a function"),
        (co.abs, {"limits": (1, 0)}, "limits"),
        (co.abs, {"step": 0}, "step"),
    ],
)
def test_what_cannot_be_plotted_says_why(atom, options, message):
    with pytest.raises(co.ComposeError, match=message):
        co.plot_atom(atom, **options)


@pytest.mark.parametrize("by", ["iterations", "applications", "seconds"])
def test_a_race_shows_divergence_and_bounds(by):
    wild = {"method": "proximal_gradient", "steps": {"step": 5.0}, "label": ODD_NAME}
    with pytest.warns(co.ComposeWarning, match="outside the theorem"):
        race = co.compare(lasso(), ["proximal_gradient", wild, "coordinate_descent"])
    figure = race.plot(by)
    figure.canvas.draw()
    errors, theorem = figure.axes
    assert errors.get_legend().get_texts()[1].get_text() == f"{ODD_NAME} (diverged)"
    assert errors.lines[1].get_ydata()[-1] > 1e6 > 1e-5 > errors.lines[0].get_ydata()[-1]
    np.testing.assert_array_equal(theorem.lines[1].get_ydata(), race["proximal_gradient"].bound.limit)


@pytest.mark.parametrize("options", [{}, {"max_iter": 0}, {"steps": {"beta": 0.2}}, {"steps": {"beta": 1e200}}])
def test_any_result_and_race_can_be_drawn(options):
    problem = lasso()
    problem.solve("ppg", **options)
    figure = problem.result.plot()
    figure.canvas.draw()
    assert figure.axes[0].lines[0].get_xdata()[0] == problem.result.history[0].iteration
    entry = {"method": "ppg", "steps": options.get("steps")}
    co.compare(problem, entry, max_iter=options.get("max_iter", 50)).plot().canvas.draw()


def test_curves_that_coincide_say_so_and_unmeasured_ones_are_listed():
    race = co.compare(lasso(), ["ista", "proximal_gradient", "admm"], max_iter=30)
    (axes,) = race.plot("applications", bounds=False).axes
    assert "coincides with ista" in axes.get_legend().get_texts()[1].get_text() and "coincides with ista" in repr(race)
    assert [line.get_linestyle() for line in axes.lines] == ["-", "--"]
    assert axes.texts[0].get_text().endswith("admm")


def test_paths_and_sweeps_are_drawn_or_say_what_they_need():
    x = co.Variable(2, name=ODD_NAME)
    problem = co.Problem(co.sum_squares(x - B[:2]) + co.square(co.l1(x)), [x[0] <= 0.1, co.sum(x) == 0.2])
    race = co.compare(problem, ["pd3o", {"method": "admm", "steps": {"rho": [0.1, 1, 10]}}], max_iter=20)
    for figure in (race.plot_sweep(), paths := race.plot_paths()):
        figure.canvas.draw()
    np.testing.assert_array_equal(paths.axes[0].lines[1].get_xydata()[1:], race["pd3o"].path)
    race = co.compare(lasso(), "ista", max_iter=2)
    for plot, message in ((race.plot_paths, "two entries"), (race.plot_sweep, "No step was swept")):
        with pytest.raises(co.ComposeError, match=message):
            plot()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    problem = lasso()
    problem.solve()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(co.MissingExtraError, match=r"\[plot\]"):
        problem.result.plot()
