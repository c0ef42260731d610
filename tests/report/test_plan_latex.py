import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import compose as co
from compose.expressions import latex_text
from compose.planner import METHODS
from compose.report.maths import page
from compose.report.maths.symbols import tex, vector
from tests.report.typeset_oracle import Reader

RNG = np.random.default_rng(0)
A, B, C = RNG.standard_normal((9, 4)), RNG.standard_normal(9), RNG.standard_normal(4)
WEIGHTS = RNG.uniform(0.2, 1, 4)
ODD_NAME = "<b>a_1&$\\"


def models():
    x, w, t, X = co.Variable(4, "x"), co.Variable(9, ODD_NAME), co.Variable(name="t"), co.Variable((2, 2), "X")
    near = 0.5 * co.sum_squares(x - C)
    return {
        "lasso": co.Problem(0.5 * co.sum_squares(A @ x - B) + 0.3 * co.l1(x)),
        "denoise": co.Problem(near + 0.2 * co.l1(co.diff(x))),
        "fused": co.Problem(co.logistic(A @ x + t) + 0.3 * co.l1(x) + 0.2 * co.norm2(co.diff(x) - C[1:]) + t**2),
        "equation": co.Problem(co.sum(co.huber(x - C)) + co.l1(w), [A @ x + w == B]),
        "two blocks": co.Problem(near + co.l1(w) + co.sum(co.huber(w)), [A @ x + 2 * w == B]),
        "box": co.Problem(3 * near + C @ x + co.hinge(A @ x), [x >= -0.2, x <= WEIGHTS]),
        "weighted": co.Problem(near + WEIGHTS @ co.abs(2 * x - 1), [A @ x <= np.abs(B)]),
        "uneven": co.Problem(WEIGHTS @ co.square(x - C) + co.l1(co.multiply(WEIGHTS, x[::-1]) - C)),
        "matrix": co.Problem(
            co.Maximize(co.trace(X) - co.sum_squares(X - A[:2, :2]) - co.nuclear_norm(X)), [co.norm2(X[0]) <= 0.3]
        ),
    }


def symbol_of(name):
    return r"\lambda" if name == "lam" else name


def replay(problem, method, steps=None, split=None):
    """Compare each state with what the page makes of the state before. False if the page has an argmin."""
    plan = problem.plan(method, textbook=True, steps=steps, split=split)
    sheet = page.worked(plan._method, {})
    lines = [line for line in sheet.lines if not isinstance(line, str)]
    if any(r"\arg\min" in tex(formula) for _, formula in lines):
        return False
    states = list(problem.iterate(method, steps=steps, max_iter=5, split=split))
    for before, after in zip(states, states[1:], strict=False):
        read = Reader(
            sheet,
            before.x.size if "ama" in method or "dual_prox" in method else plan._method.form.size,
            after.iteration,
        )
        read.known |= {symbol_of(name): value for name, value in before.iterates.items()}
        for name, formula in lines:
            read.known[name.name] = read(formula)
        written = [name for name in after.iterates if symbol_of(name) + "^{+}" in read.known]
        assert written
        for name in written:
            np.testing.assert_allclose(read.known[symbol_of(name) + "^{+}"], after[name], atol=1e-9, err_msg=name)
    return True


@pytest.mark.parametrize(
    "method", sorted(METHODS.keys() - {"coordinate_descent", "interior_point", "clarabel", "piqp", "highs"})
)
def test_the_written_iteration_gives_the_iterates_of_the_run(method):
    checked = []
    for name, problem in models().items():
        try:
            checked += [name] * replay(problem, method)
        except co.PlanningError:
            continue
    assert "lasso" in checked


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        ("ppg", {"gamma": 1.2}),
        ("condat_vu", {"gamma": 0.7}),
        ("admm", {"rho": 2.5, "theta": 1.3}),
        ("admm", {"rho": 2.5, "gradient_steps": 1}),
        ("proximal_ama", {"metric": 0.4, "sigma": 0.3}),
        ("egadm", {"tau": 3.0}),
        ("douglas_rachford", {"step": 0.3}),
    ],
)
@pytest.mark.parametrize("model", ["lasso", "denoise"])
def test_the_users_steps_are_written_in(method, steps, model):
    assert replay(models()[model], method, steps)


@pytest.mark.parametrize("name", list(models()))
def test_the_written_dual_attains_the_minimum(name):
    problem = models()[name]
    value = problem.objective.sign * problem.solve(tol=1e-9)
    method = problem.plan("condat_vu", textbook=True)._method
    *_, last = problem.iterate("admm", tol=1e-9, max_iter=20_000)
    sheet = page.worked(method, {})
    objective, balance, _ = page.dual_by_terms(sheet, method.form)
    read = Reader(sheet, method.form.size)
    read.known |= {rf"\nu_{{{at}}}": dual for at, dual in enumerate(last._point.duals, 1)}
    assert read(objective) == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(read(balance), 0, atol=1e-4)


def test_the_lasso_reads_as_in_a_textbook():
    text = models()["lasso"].plan("proximal_gradient", textbook=True, steps={"step": 0.01}).latex()
    gradient = r"K_{1}^{\top} \left(K_{1} x - d_{1}\right)"
    assert rf"x^{{+}} = \operatorname{{soft}}\left(x - 0.01\,{gradient},\, 0.003\right)" in text
    assert r"\Vert \nu_{2}\Vert_\infty \le 0.3" in text


def test_signs_and_brackets_are_printed_faithfully():
    a, b, c = map(vector, "abc")
    assert tex(a - (b - c)) == "a + c - b"
    assert tex(a - 2 * (b - c)) == r"a - 2\,\left(b - c\right)"
    assert tex(1e-7 * a) == r"1{\times}10^{-7}\,a"


def every_page():
    x = co.Variable(4)
    unusual = [
        co.Problem(co.sum_squares(x) + sum(co.norm(x[: 2 + k % 3] - k, 2 + k) for k in range(10))),
        co.Problem(co.sum_squares(co.pos(co.abs(A @ x) - 1)) + co.sum(co.exp(x)) - co.sum(co.log(x + 2))),
        co.Problem(co.quad_form(x, A.T @ A) + C @ x, [co.sum(x) == 1, x >= 0]),
    ]
    for problem in [*list(models().values())[:4], *unusual]:
        for method in METHODS:
            for textbook in (True, False):
                try:
                    plan = problem.plan(method, textbook)
                    _ = plan.steps
                except co.PlanningError:
                    continue
                yield plan.method, plan.latex()


def test_every_method_has_a_page_that_tex_accepts(tmp_path):
    methods, pages = zip(*every_page(), strict=True)
    assert set(methods) == set(METHODS)
    for text in pages:
        assert text.isascii() and "<b>" not in text and not re.search(r"(?<!\\)[$%#]", text)
        assert len(re.findall(r"(?<!\\)\{", text)) == len(re.findall(r"(?<!\\)\}", text))
    if shutil.which("latex"):
        body = "\n\\newpage\n".join(f"${text}$" for text in pages)
        source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "pages.tex").write_text(source)
        done = subprocess.run(["latex", "-halt-on-error", "pages.tex"], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-1500:]


def test_names_stay_text_in_a_notebook():
    problem = models()["equation"]
    problem.solve()
    race = co.compare(problem, [{"method": "admm", "label": ODD_NAME}], max_iter=3)
    for markup in (problem.plan()._repr_html_(), race._repr_html_()):
        assert "&lt;b&gt;a_1&amp;<span>$</span>" in markup and "<b>" not in markup
    for shown in (problem, problem.plan(), problem.plan().latex()):
        assert latex_text(ODD_NAME) in shown._repr_latex_() and "<b>" not in shown._repr_latex_()
    assert ">optimal</td>" in problem.result._repr_html_()


def test_sympy_and_matplotlib_load_on_first_use():
    code = "import sys, compose; assert not {'sympy', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
