import math
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from sympy import Abs, Max, Piecewise, exp, log, sqrt

from compose import atoms
from compose.atoms import make_symbolic
from compose.atoms.symbolic_formula import attempt
from compose.errors import ComposeWarning, DataError, DCPError

pytestmark = pytest.mark.filterwarnings("error::compose.errors.ComposeWarning", "error::RuntimeWarning")
x, positive = sympy.Symbol("x"), sympy.Symbol("p", positive=True)
POINTS = np.array([-1e8, -900.0, -3.0, -0.4, -1e-8, 0.0, 1e-8, 0.2, 0.9, 2.0, 900.0, 1e8])[:, None]


def made(expression):
    return make_symbolic(expression, *expression.free_symbols)


@pytest.mark.parametrize(
    ("expression", "twin"),
    [
        (x**2, atoms.Square()),
        (log(1 + exp(x)), atoms.Softplus()),
        (exp(x), atoms.Exp()),
        (-log(x), atoms.NegLog()),
        (x * log(x), atoms.NegEntropy()),
        (1 / positive, atoms.InvPos()),
        (-sqrt(x), atoms.NegSqrt()),
        (Abs(x) ** 1.5, atoms.Power(1.5)),
        (Abs(x), atoms.Abs()),
        (Max(-0.3 * x, 0.7 * x), atoms.Pinball(-0.3, 0.7)),
        (Max(x, 0) ** 2, atoms.SquaredHinge()),
        (Piecewise((x**2, Abs(x) <= 1), (2 * Abs(x) - 1, True)), atoms.Huber(1.0)),
    ],
    ids=lambda item: getattr(item, "name", str(item)),
)
def test_everything_derived_matches_the_built_in_atom(expression, twin):
    atom = pickle.loads(pickle.dumps(made(expression)))
    for flag in ("smooth", "has_hessian", "nonneg", "domain", "slopes", "closed_dual", "lipschitz", "strong_convexity"):
        assert getattr(atom, flag) == getattr(twin, flag), flag
    assert all(atom.monotonicity(s) == twin.monotonicity(s) for s in (-1, 0, 1) if twin.monotonicity(s))
    assert atom.infimum(1) == pytest.approx(twin.infimum(1)) and not atom.has_graph
    np.testing.assert_allclose(atom.values(POINTS), twin.values(POINTS), rtol=1e-12)
    np.testing.assert_allclose(atom.subgradient(POINTS), twin.subgradient(POINTS), rtol=1e-12)
    for step in (3e-8, 1.1, 3e8, np.linspace(0.1, 5.0, len(POINTS))[:, None]):
        np.testing.assert_allclose(atom.prox(POINTS, step), twin.prox(POINTS, step), rtol=1e-7, atol=1e-300)
    np.testing.assert_allclose(atom.conjugates(POINTS), twin.conjugates(POINTS), rtol=1e-9, atol=1e-300)


def test_closed_forms_are_found():
    atom = made(-log(x))
    assert (
        "sqrt" in atom.prox_formula
        and made(x**2).analysis.conjugate.subs(*atom.analysis.expression.free_symbols, 6) == 9
    )
    assert made(log(sympy.cosh(x))).prox_formula == "Newton's method"


def test_parts_that_overflow_do_not_spoil_the_whole():
    U = np.array([[1e200], [-1e5], [800.0]])
    for expression, offset in ((log(sympy.cosh(x)), -math.log(2)), (sqrt(1 + x**2), 0.0)):
        np.testing.assert_allclose(made(expression).values(U), np.abs(U[:, 0]) + offset, rtol=1e-6)
        np.testing.assert_allclose(made(expression).gradient(U), np.sign(U), rtol=1e-6)


def test_prox_lands_exactly_on_kinks_and_edges():
    atom = made(Abs(positive - 2) + positive**2 / 2)
    assert not atom.smooth and atom.domain == (0.0, math.inf)
    np.testing.assert_array_equal(atom.prox(np.array([[-5.0], [3.5], [4.9], [9.0]]), 1.0).ravel(), [0, 2, 2, 4])


@pytest.mark.parametrize(
    ("expression", "low", "high"),
    [
        (x**3, -np.inf, 0),
        (x**4 - 1e-6 * x**2, -5e-4, 5e-4),
        (1 / x**2, 0, 0),
        (sympy.Min(x, 1), 1, 1),
        (x**2 + sympy.sign(x), 0, 0),
        (log(1 + x**2), None, None),
        (x**2 + exp(-((1000 * (x - 37)) ** 2)), 36.999, 37.001),
        (-log(x**2 - 1), -1, 1),
    ],
    ids=str,
)
def test_a_function_that_is_not_convex_is_refused_with_a_point(expression, low, high):
    with pytest.raises(DCPError, match="is not convex") as refusal:
        made(expression)
    point = float(re.search(r"at x = (\S+)", str(refusal.value))[1])
    assert expression.diff(x, 2).subs(x, point) < 0 if low is None else low <= point <= high


@pytest.mark.parametrize(
    "expression", [sympy.floor(x), sympy.tan(x) ** 2, sympy.Function("g")(x), sympy.I * x], ids=str
)
def test_what_cannot_be_analysed_is_refused(expression):
    with pytest.raises(DCPError):
        made(expression)


def test_convexity_without_a_proof_warns():
    with pytest.warns(ComposeWarning, match="could not be proven convex"):
        atom = made(x**2 + 0.9 * exp(-(x**2)))
    assert atom.lipschitz == pytest.approx(2 + 3.6 * math.exp(-1.5))


@pytest.mark.parametrize(("expression", "symbol"), [(x * positive, x), (x**2, "x"), ("x**2", x), (x**2, positive)])
def test_bad_arguments_are_refused(expression, symbol):
    with pytest.raises(DataError):
        make_symbolic(expression, symbol)


def test_endless_work_is_cut_short_in_any_thread():
    def endless():
        while True:
            sympy.expand((x + 1) ** 3)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(attempt, endless, 10_000).result() is None


def test_a_tower_of_powers_is_analysed():
    with pytest.warns(ComposeWarning):
        atom = made(sympy.cosh(x) ** sympy.cosh(x))
    np.testing.assert_allclose(atom.values(np.array([[1.0], [1e300]])), [math.cosh(1) ** math.cosh(1), np.inf])


def test_sympy_loads_only_on_use():
    code = "import sys, compose.functions; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
