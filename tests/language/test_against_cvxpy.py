"""Every function that CVXPY also has: the same shape and value, and a curvature and sign at least as sharp."""

import re

import cvxpy as cp
import numpy as np
import pytest

import compose.language as language
from compose.expressions import Variable

rng = np.random.default_rng(0)
ROOT = rng.standard_normal((4, 4))
DATA = {
    "np": np,
    "A": rng.standard_normal((3, 4)),
    "b": rng.standard_normal(4),
    "w": rng.random(4) + 0.1,
    "P": ROOT @ ROOT.T + np.eye(4),
    "C": rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4)),
}
DATA["H"] = DATA["C"] @ DATA["C"].conj().T
LEAVES = {
    "t": (np.array(-0.7), {}),
    "s": (np.array(1.3), {"nonneg": True}),
    "x": (rng.standard_normal(4), {}),
    "y": (rng.standard_normal(4), {}),
    "p": (rng.random(4) + 0.1, {"nonneg": True}),
    "n": (-rng.random(4) - 0.1, {"nonpos": True}),
    "X": (rng.standard_normal((3, 4)), {}),
    "Y": (rng.random((3, 4)) + 0.1, {"nonneg": True}),
    "S": (DATA["P"] / 3 + np.eye(4), {"symmetric": True}),
    "T": (rng.standard_normal((2, 3, 4)), {}),
    "z": (DATA["C"][0] + 1, {"complex": True}),
    "Z": (DATA["C"][1:] - 1j, {"complex": True}),
}
CASES = """
sum(x); sum(X, axis=0); sum(Y, axis=1, keepdims=True); sum(T, axis=(0, 2)); sum(Z, axis=1); sum(abs(x)); sum([x, y, b])
mean(x); mean(X, axis=1); mean(Y, 0, True); mean(z); trace(S); trace(A.T @ X); trace(X @ A.T); trace(C[:, :3] @ Z)
diag(x); diag(p, 1); diag(x, -2); diag(S); diag(S, 1); diag(A.T @ X, -2); diag(z); diag(X[:, :1]); diag(square(x))
multiply(b, x); multiply(X, b); multiply(w, abs(x)); multiply(-w, abs(x)); multiply(b, abs(x)); multiply(C[0], x)
matmul(A, x); X @ b; b @ x; X.T @ A; X @ P; w @ square(x); C @ x; Z @ C; C[:, :3] @ Z; A @ z; T @ b; A.T @ T
reshape(X, (2, 6), order="F"); reshape(X, (-1, 2), order="C"); vec(X, order="F"); vec(Z, order="C")
hstack([x, t, b]); hstack([X, Y]); hstack([abs(x), y]); hstack([z, x]); vstack([x, X]); vstack([t, s])
concatenate([X, Y], axis=1); concatenate([T, T], axis=2); concatenate([x, y]); stack([X, Y], axis=1); stack([x, y], -1)
bmat([[S, X.T], [X, np.eye(3)]]); transpose(X); transpose(T, (2, 0, 1)); swapaxes(T, 0, 1); moveaxis(T, [0], [2])
squeeze(X[:1]); broadcast_to(x, (2, 4)); upper_tri(A.T @ X); vec_to_upper_tri(x[:3]); vec_to_upper_tri(x[:3], True)
X[1]; X[:, ::-2]; X[[0, 2], [1, 3]]; x[b > 0]; T[1, :, 1:3]; x[-1]; Z[1:, 2]; X[:, [3, 0]]; X.T; Z.H
x + t; X - x; 2 - x; -abs(x); x / 3; x / w; 2 * x; abs(x) - abs(y); abs(x) / -2; z * 1j; z / (1 + 2j); x + 1j
cumsum(x); cumsum(X, axis=1); cumsum(abs(X)); cumsum(z); diff(x); diff(x, 2); diff(X, axis=1); diff(X, 0); diff(Z)
convolve(b, x); convolve(w, abs(x)); kron(A, X); kron(X, P); outer(b, x); outer(p, w); vdot(b, x); vdot(C[0], z)
scalar_product(A, X); real(z); imag(Z); conj(z); real(x); imag(x)
sum_squares(x); sum_squares(X, axis=0); sum_squares(Z); sum_squares(pos(x)); sum_squares(abs(x) - 1); square(X)
square(neg(x)); square(norm(x)); square(norm(X, axis=0)); square(norm(Z, axis=1)); square(-abs(x)); square(abs(z))
x ** 2; x ** 4; p ** 3; p ** 1.5; p ** 0.3; p ** -2; x ** 1; power(x, 0); power(abs(x), 3); power(sqrt(p), -1)
quad_form(x, P); quad_form(x, -P); quad_form(b, S); quad_form(z, H); quad_form(x, P, assume_PSD=True)
quad_over_lin(x, s); quad_over_lin(X, 2); quad_over_lin(b, s); quad_over_lin(abs(x), sqrt(s)); quad_over_lin(z, s)
quad_over_lin(X, s, axis=0); quad_over_lin(x, square(s)); matrix_frac(x, P); matrix_frac(z, H)
huber(x); huber(X, 0.3); huber(abs(x), 2); huber(log(p)); log_sum_exp(x); log_sum_exp(X, axis=0)
log_sum_exp(Y, 1, True)
exp(x); exp(abs(x)); exp(-abs(x)); log(p); log(sqrt(p)); log(exp(x)); log1p(p); entr(p); entr(sqrt(p)); sqrt(Y)
inv_pos(p); inv_pos(sqrt(p)); kl_div(p, Y); kl_div(w, p); kl_div(p, w); kl_div(w, sqrt(p)); rel_entr(p, s)
rel_entr(w, sqrt(p)); rel_entr(p, w); rel_entr(p, sqrt(Y)); geo_mean(p); geo_mean(p, [1, 2, 0, 1]); geo_mean(sqrt(p))
geo_mean(Y, axis=0); inv_prod(p); norm1(X); norm1(Z, axis=0); norm_inf(X); norm_inf(X, axis=1); norm_inf(z); norm2(x)
norm2(X); norm2(X, axis=0); norm(x); norm(x, 1); norm(x, 3); norm(x, "inf"); norm(X); norm(X, 1); norm(X, np.inf)
norm(X, "fro"); norm(X, "nuc"); norm(X[:1]); norm(X[:1], 1); norm(X, 2, axis=1, keepdims=True); norm(Z, 2, axis=0)
norm(z); norm(t); norm(abs(x)); norm(abs(x) - 1); norm(-abs(x), 1); pnorm(X, 3); pnorm(x, 1.5); mixed_norm(X)
mixed_norm(X, 1, "inf"); mixed_norm(X, 2, 2)
harmonic_mean(p); harmonic_mean(sqrt(Y))
abs(x); abs(z); abs(pos(x)); abs(-square(x)); pos(X); neg(x); pos(n)
pos(square(x) - 1); neg(log(p)); scalene(x, 2, 3); maximum(x, y); maximum(x, 0); maximum(0, X); maximum(x, 1)
maximum(x, -x); maximum(2 * x, x / 3); maximum(abs(x), y); maximum(t, b); maximum(abs(x), square(X)); maximum(x, y, s)
maximum(n, -1); maximum(t, np.zeros(3)); maximum(log(p), 1); minimum(x, y); minimum(p, 1); minimum(log(p), x, -1)
max(x); max(X, axis=0); max(Y, 1, True); max(abs(X), axis=0); max(n); max(t); min(X, axis=1); min(sqrt(p)); ptp(x)
ptp(X, axis=0); sum_largest(x, 2); sum_largest(X, 2.5); sum_largest(abs(x), 9); sum_largest(X, 2, axis=1)
sum_smallest(p, 3); cvar(x, 0.6); var(x); var(X, axis=0, ddof=1); std(X); std(X, axis=1); tv(x); tv(X); tv(X, Y)
normNuc(X); normNuc(Z); sigma_max(X); sigma_max(Z); lambda_max(S); lambda_min(S); log_det(S); lambda_max(S + H)
""".strip()
SOURCES = [case.strip() for case in re.split("[;\n]", CASES)]
OURS = {name: getattr(language, name) for name in language.__all__}
NOT_IN_CVXPY = "l1 l21 group_l1 sorted_l1 nuclear_norm softplus logistic hinge quantile_loss gradient hankel fft dct"
NOT_IN_CVXPY += " ifft idct wavelet radon"


def build(source, functions, make):
    leaves = {name: make(value.shape, name=name, value=value, **flags) for name, (value, flags) in LEAVES.items()}
    return eval(source, {**functions, **DATA, **leaves})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("source", SOURCES)
def test_agrees_with_cvxpy(source):
    ours, theirs = build(source, OURS, Variable), build(source, vars(cp), cp.Variable)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours.value, np.reshape(theirs.value, theirs.shape), rtol=1e-10, atol=1e-12)
    assert (ours.is_convex(), ours.is_concave()) == (theirs.is_convex(), theirs.is_concave())
    assert ours.is_nonneg() >= theirs.is_nonneg() and ours.is_nonpos() >= theirs.is_nonpos()
    assert not ours.is_nonneg() or np.all(ours.value >= 0)
    assert not ours.is_nonpos() or np.all(ours.value <= 0)


@pytest.mark.parametrize(
    "source", [source for source in SOURCES if re.match(r"\w+\(", source) and "[x, y, b" not in source]
)
def test_plain_arrays_give_the_same_value(source):
    constant = build(source, OURS, lambda shape, name, value, **flags: value)
    assert constant.is_constant()
    np.testing.assert_allclose(constant.value, build(source, OURS, Variable).value, rtol=1e-10, atol=1e-12)


def test_every_name_is_compared():
    compared = set(re.findall(r"(\w+)\(", CASES)) | set(NOT_IN_CVXPY.split()) | {"Atom", "symbolic_atom"}
    assert set(language.__all__) <= compared
