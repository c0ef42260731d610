"""Each atom's value is within its rounding bound of the value in 100 digits."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from compose import atoms
from compose.atoms.base import REGISTRY
from compose.certificate.tolerances import sum_rounding
from compose.operators.accurate import root_errors

mp = mpmath.mp.clone()
mp.dps = 100
x = sympy.Symbol("x")
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
DIFFERENCES = np.diff(np.eye(9), 2, axis=0)
STIFF = DIFFERENCES.T @ DIFFERENCES


def entries(function):
    return lambda u: mp.fsum(map(function, u))


def form(P):
    return lambda u: max((mp.matrix(u).T * mp.matrix(P.tolist()) * mp.matrix(u))[0], 0)


def square(u):
    return mp.matrix(np.reshape(np.array(u, dtype=object), (3, 3)).tolist())


def eigenvalues(u):
    return mp.eigsy((square(u) + square(u).T) / 2, eigvals_only=True)


def anywhere(rng):
    """Entries of any size, or close to a level at which some formula cancels."""
    level = rng.choice([0.0, 1.0, -np.log(9), 10.0 ** rng.uniform(-9, 9)])
    return level + 10.0 ** rng.uniform(-9, 1) * rng.standard_normal(9)


def moderate(rng):
    return np.clip(anywhere(rng), -300, 300)


def positive(rng):
    return np.abs(anywhere(rng))


def definite(rng):
    basis = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    return (basis * 10.0 ** rng.uniform(-6, 6, 3) @ basis.T).ravel()


def symbolic(expression):
    exact = sympy.lambdify(x, expression, [{name: getattr(mp, name) for name in ("exp", "log", "sqrt", "cosh")}])
    return lambda: atoms.make_symbolic(expression, x), entries(exact), moderate


CASES = {
    "Abs": (atoms.Abs, entries(abs), anywhere),
    "Pinball": (lambda: atoms.Pinball(-0.3, 0.7), entries(lambda t: max(-0.3 * t, 0.7 * t)), anywhere),
    "Square": (atoms.Square, entries(lambda t: t * t), anywhere),
    "SquaredHinge": (atoms.SquaredHinge, entries(lambda t: max(t, 0) ** 2), anywhere),
    "Huber": (atoms.Huber, entries(lambda t: t * t if abs(t) < 1 else 2 * abs(t) - 1), anywhere),
    "Softplus": (atoms.Softplus, entries(lambda t: mp.log1p(mp.exp(t))), moderate),
    "Exp": (atoms.Exp, entries(mp.exp), moderate),
    "NegLog": (atoms.NegLog, entries(lambda t: -mp.log(t)), positive),
    "NegEntropy": (atoms.NegEntropy, entries(lambda t: t * mp.log(t)), positive),
    "Power": (lambda: atoms.Power(2.7), entries(lambda t: abs(t) ** 2.7), anywhere),
    "InvPos": (atoms.InvPos, entries(lambda t: 1 / t), positive),
    "NegSqrt": (atoms.NegSqrt, entries(lambda t: -mp.sqrt(t)), positive),
    "SumSquares": (atoms.SumSquares, entries(lambda t: t * t), anywhere),
    "Norm1": (atoms.Norm1, entries(abs), anywhere),
    "Norm2": (atoms.Norm2, mp.norm, anywhere),
    "NormInf": (atoms.NormInf, lambda u: max(map(abs, u)), anywhere),
    "PNorm": (lambda: atoms.PNorm(3.5), lambda u: mp.fsum(abs(t) ** 3.5 for t in u) ** (1 / mp.mpf(3.5)), anywhere),
    "Max": (atoms.Max, max, anywhere),
    "SumLargest": (lambda: atoms.SumLargest(7), lambda u: mp.fsum(sorted(u)[2:]), anywhere),
    "SortedL1": (
        lambda: atoms.SortedL1(np.arange(9.0)[::-1]),
        lambda u: mp.fdot(sorted(map(abs, u)), range(9)),
        anywhere,
    ),
    "LogSumExp": (atoms.LogSumExp, lambda u: mp.log(entries(mp.exp)(u)), anywhere),
    "LogSumExp near zero": (
        atoms.LogSumExp,
        lambda u: mp.log(entries(mp.exp)(u)),
        lambda rng: [0, -rng.uniform(9, 50)],
    ),
    "RelativeEntropy": (atoms.RelativeEntropy, lambda u: u[0] * mp.log(u[0] / u[1]), lambda rng: positive(rng)[:2]),
    "QuadOverLin": (atoms.QuadOverLin, lambda u: mp.fdot(u[:-1], u[:-1]) / u[-1], positive),
    "NegGeoMean": (atoms.NegGeoMean, lambda u: -mp.root(mp.fprod(u), 9), lambda rng: 1e30 * positive(rng)),
    "QuadForm": (lambda: atoms.QuadForm(STIFF), form(STIFF), anywhere),
    "QuadForm sparse": (lambda: atoms.QuadForm(sp.csr_array(STIFF)), form(STIFF), anywhere),
    "QuadForm rounded": (lambda: atoms.QuadForm(0.1 * STIFF), form(0.1 * STIFF), anywhere),
    "NuclearNorm": (
        lambda: atoms.NuclearNorm((3, 3)),
        lambda u: mp.fsum(mp.svd_r(square(u), compute_uv=False)),
        anywhere,
    ),
    "SigmaMax": (lambda: atoms.SigmaMax((3, 3)), lambda u: max(mp.svd_r(square(u), compute_uv=False)), anywhere),
    "LambdaMax": (lambda: atoms.LambdaMax(3), lambda u: max(eigenvalues(u)), lambda rng: -definite(rng)),
    "NegLogDet": (lambda: atoms.NegLogDet(3), lambda u: -mp.log(mp.fprod(eigenvalues(u))), definite),
    "pseudo-Huber": symbolic(sympy.sqrt(1 + x**2) - 1),
    "linex": symbolic(sympy.exp(x) - 1 - x),
    "log cosh": symbolic(sympy.log(sympy.cosh(x))),
}


def test_every_registered_atom_has_a_case():
    assert set(REGISTRY) - {"Symbolic"} <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_within_its_rounding_bound(name):
    make, exact, draw = CASES[name]
    atom = make()

    @settings(max_examples=30)
    @given(generators)
    def law(rng):
        U = np.array([draw(rng)], dtype=float)
        error = abs(float(atom.values(U)[0]) - exact(list(map(mp.mpf, U[0].tolist()))))
        assert error <= sum_rounding(U.size) * atom.value_sizes(U)[0]

    law()


@pytest.mark.parametrize("level", [1.0, 1e3, 1e6, 1e9])
def test_a_quadratic_form_keeps_its_digits_at_any_level(level):
    U = level + np.random.default_rng(0).standard_normal((1, 9))
    exact = ((U[0] - level) @ DIFFERENCES.T) ** 2
    assert atoms.QuadForm(STIFF).values(U)[0] == pytest.approx(exact.sum(), rel=1e-9 + 1e-15 * level)


@given(generators, st.booleans())
def test_the_error_of_a_root_is_bounded(rng, is_sparse):
    root = rng.standard_normal((5, 9)) * 10.0 ** rng.uniform(-6, 6, 9)
    P, u = root.T @ root, anywhere(rng)
    bounds = root_errors(*map(sp.csr_array if is_sparse else np.asarray, (P, root)))
    point = mp.matrix(u.tolist())
    error = (point.T * mp.matrix(P.tolist()) * point)[0] - mp.norm(mp.matrix(root.tolist()) * point) ** 2
    assert abs(error) <= (1 + 1e-4) * bounds @ u**2
    assert (bounds <= 1e-14 * P.diagonal()).all()
