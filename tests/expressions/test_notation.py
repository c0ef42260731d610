import re

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import compose.language as co
from compose.expressions import Constant, Maximize, Minimize, Parameter, Variable

NAMES = {
    **vars(co),
    "Minimize": Minimize,
    "Maximize": Maximize,
    "x": Variable(4, "x"),
    "X": Variable((4, 4), "X"),
    "lam": Parameter(name="lam", nonneg=True),
    "A": Constant(np.eye(4), "A"),
}
TYPED = """
logistic(A @ x) + lam * l1(diff(x, 2)); x - (x + 1); -(x + 1); 2 * (x - 1) / 3; (x + 1) ** 2; 2 ** x; A @ (2 * x)
x[:-1]; X[0, ::2]; X[..., None]; x[[0, 2]]; (X + X).T; 0.5 * sum_squares(x) - 1e-08; sum(X, axis=0, keepdims=True)
norm(x); norm(X, 'fro'); norm(X, 1, axis=0); norm2(x); norm_inf(x); l21(gradient(X), axis=0); tv(X); huber(x, 2)
maximum(x, 0); minimum(x, lam, 1); max(abs(x)); square(pos(1 - x)); quad_form(x, A); hstack([x, lam]); mean(x)
bmat([[X, A], [A, X]]); vstack([x, X]); hstack([X, X]); reshape(x, (2, 2), order='F'); trace(A @ X); -log_det(X)
convolve([1, 2], x, mode='same'); hankel(x, 2, 3); group_l1(x, [[0, 1], [2, 3]]); quantile_loss(x, 0.9); power(x, 3)
kl_div(1, x); sum_largest(x, 2); multiply(lam, x); real(fft(x)); sqrt(x); nuclear_norm(X); lambda_max(X); diag(x, k=1)
x >= 0; x <= lam; A @ x == 1; X >> 0; Minimize(hinge(x)); Maximize(sum(entr(x))); sigma_max(X); cumsum(X, axis=1)
"""
SOURCES = [source.strip() for source in re.split("[;\n]", TYPED.strip())]


@pytest.mark.parametrize("source", SOURCES)
def test_reads_as_typed_and_typesets(source):
    expression = eval(source, dict(NAMES))
    assert repr(expression) == source
    assert MathTextParser("path").parse(expression._repr_latex_()).width > 0


def test_large_data_shows_its_shape():
    assert repr(np.ones((30, 4)) @ NAMES["x"] - np.ones(30)) == "<30x4 array> @ x - <30 array>"


@pytest.mark.parametrize("name", ["<b>a_1&$\\", "%s %d {0}", "a^b#~", "}{", "two\nlines", "λ"])
def test_any_name_is_shown_as_text(name):
    variable = Variable(2, name)
    expression = co.l1(variable[:1] - 1) + co.norm(variable)
    assert repr(expression) == f"l1({name}[:1] - 1) + norm({name})"
    formula = expression._repr_latex_()
    assert "<b>" not in formula and not re.search(r"(?<!\\)[$%&#]", formula[1:-1])
    assert MathTextParser("path").parse(formula).width > 0
