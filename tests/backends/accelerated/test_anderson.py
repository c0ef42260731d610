import numpy as np
import pytest

from compose.backends.accelerated.anderson import Anderson


def contraction(size, seed=0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrix = (basis * np.linspace(0, 0.99, size)) @ basis.T
    offset = rng.standard_normal(size)
    return matrix, offset, np.linalg.solve(np.eye(size) - matrix, offset)


def run(mapping, x, memory, count):
    anderson = Anderson(memory)
    for _ in range(count):
        x = anderson.step(x, mapping(x))
    return x


def test_full_memory_solves_a_linear_map_in_about_its_dimension():
    matrix, offset, fixed = contraction(6)
    assert run(lambda x: matrix @ x + offset, np.zeros(6), 8, 12) == pytest.approx(fixed, rel=1e-7)


def test_incremental_update_matches_least_squares_from_scratch():
    matrix, offset, _ = contraction(40)
    anderson, x, images, residuals = Anderson(3), np.zeros(40), [], []
    for count in range(12):
        images.append(matrix @ x + offset)
        residuals.append(images[-1] - x)
        x = anderson.step(x, images[-1])
        if count:
            mix = np.linalg.lstsq(np.diff(residuals[-4:], axis=0).T, residuals[-1])[0]
            assert x == pytest.approx(images[-1] - mix @ np.diff(images[-4:], axis=0), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("factor", [2.0**-60, 2.0**60])
def test_scale_does_not_matter(factor):
    matrix, offset, _ = contraction(30)
    plain = run(lambda x: matrix @ x + offset, np.zeros(30), 5, 20)
    scaled = run(lambda x: matrix @ x + factor * offset, np.zeros(30), 5, 20)
    assert scaled / factor == pytest.approx(plain, rel=1e-12)


def test_a_worse_residual_returns_to_the_plain_step():
    anderson = Anderson(4)
    first = anderson.step(np.array([4.0, 0.0]), np.array([2.0, 0.0]))
    good = np.array([1.0, 0.1])
    leap = anderson.step(first, good)
    assert not np.allclose(leap, good)
    assert np.array_equal(anderson.step(leap, leap + 100), good)
    assert anderson.rejected


def test_reset_forgets():
    anderson = Anderson(4)
    anderson.step(np.array([4.0]), np.array([2.0]))
    anderson.reset()
    assert anderson.step(np.array([2.0]), np.array([1.0])) == 1.0


def test_a_translation_is_left_alone():
    assert run(lambda x: x + 0.1, np.zeros(3), 5, 50) == pytest.approx(5.0, rel=1e-5)
