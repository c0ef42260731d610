"""The fast paths of the matrix atoms against a plain SVD."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from compose.arrays import flatten
from compose.atoms import LambdaMax, NegLogDet, NuclearNorm, SigmaMax


def random_matrix(generator, shape, is_complex=False):
    return generator.standard_normal(shape) + (1j * generator.standard_normal(shape) if is_complex else 0.0)


def with_spectrum(values, shape, is_complex=False, seed=0):
    generator = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random_matrix(generator, (side, len(values)), is_complex))[0] for side in shape)
    return (left * values) @ right.conj().T


def row(A):
    return flatten(A, np.iscomplexobj(A))[None]


def shrunk(A, threshold):
    left, values, right = np.linalg.svd(A, full_matrices=False)
    return row((left * np.maximum(values - threshold, 0)) @ right)


@pytest.mark.parametrize("shape", [(30, 90), (90, 30), (64, 64)])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("values", [np.linspace(1, 3, 30), np.logspace(-14, 0, 30), np.ones(2), np.zeros(1)])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_shortcuts_lose_no_accuracy(shape, is_complex, values, scale):
    A = with_spectrum(scale * values, shape, is_complex)
    atom = NuclearNorm(shape, is_complex)
    assert atom.values(row(A))[0] == pytest.approx(scale * values.sum(), rel=2e-11, abs=0)
    assert SigmaMax(shape, is_complex).values(row(A))[0] == pytest.approx(scale * values.max(), rel=1e-13, abs=0)
    assert atom.dual_scale(row(A), scale / 4) == pytest.approx(1 / max(4 * values.max(), 1), rel=1e-13)
    for threshold in scale * np.array([1e-9, 1e-4, 0.03, 1.5, 10]):
        assert_allclose(atom.prox(row(A), threshold), shrunk(A, threshold), atol=1e-13 * scale, rtol=0)
        assert atom.dual_norms(atom.prox_conjugate(row(A), 1.0, threshold))[0] <= threshold * (1 + 1e-11)


@pytest.mark.parametrize(("shape", "is_complex"), [((120, 120), False), ((150, 110), True), ((40, 200), False)])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-10])
def test_warm_prox_follows_a_drifting_sequence(shape, is_complex, accuracy):
    generator, prox = np.random.default_rng(1), NuclearNorm(shape, is_complex).warm_prox(accuracy)
    A = with_spectrum(np.r_[np.linspace(50, 90, 4), np.linspace(0.1, 0.8, 36)], shape, is_complex)
    for step in range(30):
        A = A + 0.7**step * 0.01 * random_matrix(generator, shape, is_complex)
        threshold = {12: 0.3, 13: 60.0, 14: 1e3, 20: 1e-7}.get(step, 1.5)
        assert np.linalg.norm(prox(row(A), threshold) - shrunk(A, threshold)) <= accuracy * np.linalg.norm(A) / 10


@pytest.mark.parametrize("newcomer", [1.001, 5.0])
def test_warm_prox_sees_a_direction_orthogonal_to_all_it_has_tracked(newcomer):
    prox, values = NuclearNorm((150, 150)).warm_prox(1e-8), np.r_[9.0, 8.0, np.linspace(0.5, 0.1, 148)]
    for last in (0.1, 0.1, newcomer):
        values[-1] = last
        assert_allclose(prox(row(np.diag(values)), 1.0), shrunk(np.diag(values), 1.0), atol=1e-8)


def test_warm_prox_of_low_rank_decomposes_fully_only_once(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda A: sizes.append(len(A)) or eigh(A))
    generator, prox = np.random.default_rng(2), NuclearNorm((200, 200)).warm_prox(1e-8)
    A = with_spectrum(np.linspace(100, 200, 8), (200, 200))
    for _ in range(6):
        prox(row(A + 0.1 * generator.standard_normal(A.shape)), 4.0)
    assert sizes.count(200) == 1


def test_warm_prox_keeps_rows_apart():
    atom, steps = NuclearNorm((30, 25)), np.array([[1.0], [6.0]])
    V = np.random.default_rng(3).standard_normal((2, 750))
    assert_allclose(atom.warm_prox(1e-10)(V, steps), atom.prox(V, steps), atol=1e-10)


def test_log_det_is_infinite_only_on_the_rows_outside_its_domain():
    U = np.array([[2.0, 1, -1, 3], [1, 0, 0, -1], [1, 1, 1, 1]])
    assert_allclose(NegLogDet(2).values(U), [-np.log(6), np.inf, np.inf])
    assert_allclose(NegLogDet(2).conjugates(-np.array([[2.0, 0, 0, 3], [2, 1, -1, 3]])), [-2 - np.log(6), np.inf])
    assert_allclose(NegLogDet(2).nearest(U[:2]), [U[0], [1, 0, 0, 0]], atol=1e-15)


@pytest.mark.parametrize("atom", [NegLogDet(40), LambdaMax(40)])
def test_prox_keeps_exact_symmetry(atom):
    A = np.random.default_rng(4).standard_normal((40, 40))
    result = atom.prox(row(A + A.T), 3.0).reshape(40, 40)
    assert (result == result.T).all()


@pytest.mark.parametrize("atom", [NuclearNorm((2, 2)), SigmaMax((2, 2)), LambdaMax(2), NegLogDet(2)])
def test_overflow_gives_an_infinite_value_and_no_bound(atom):
    U = np.array([[1.0, np.nan, 0.0, 1.0]])
    assert atom.values(U)[0] == np.inf
    assert atom.dual_scale(U) == 0


def test_warm_prox_errs_by_no_more_than_its_share_of_the_move():
    generator, prox = np.random.default_rng(5), NuclearNorm((200, 200)).warm_prox(1e-10, 0.05)
    A = with_spectrum(np.linspace(20, 200, 8), (200, 200))
    prox(row(A), 4.0)
    for step in range(25):
        move = 0.5**step * 0.05 * generator.standard_normal(A.shape)
        A = A + move
        assert np.linalg.norm(prox(row(A), 4.0) - shrunk(A, 4.0)) <= max(0.05 * np.linalg.norm(move), 2e-9)
