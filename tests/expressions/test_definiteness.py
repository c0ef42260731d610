import numpy as np
import pytest
import scipy.sparse as sp

import compose.language as co
from compose.errors import DCPError
from compose.expressions import Parameter, Variable

rng = np.random.default_rng(0)
ROOT = rng.standard_normal((3, 8))
GRAM = ROOT.T @ ROOT
BASIS = np.linalg.qr(rng.standard_normal((8, 8)))[0]
STEPS = np.diff(np.eye(8), 2, axis=0)
x = Variable(8, value=rng.standard_normal(8))
SEMIDEFINITE = {
    "rank deficient": GRAM,
    "indefinite by rounding": BASIS @ np.diag([-1e-14, 0, 0, 1, 1, 2, 3, 4]) @ BASIS.T,
    "a constant feature": np.cov(np.vstack([rng.standard_normal((7, 4)), np.full(4, 0.1)])),
    "uneven units": GRAM * np.outer(*[10.0 ** np.arange(-4, 4)] * 2),
    "second differences": STEPS.T @ STEPS,
    "zero": np.zeros((8, 8)),
}
INDEFINITE = {
    "slightly": BASIS @ np.diag([-1e-5, 0, 0, 1, 1, 2, 3, 4]) @ BASIS.T,
    "in small units": np.diag([1e6, 1, 1, 1, 1, 1, 1, -1e-4]),
    "with no diagonal": np.eye(8)[::-1],
    "in whole numbers": np.eye(8) + np.eye(8, k=1) + np.eye(8, k=-1),
}


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
class TestAtAnyScale:
    @pytest.mark.parametrize("name", SEMIDEFINITE)
    def test_accepted(self, name, scale, storage):
        matrix = scale * SEMIDEFINITE[name]
        form = co.quad_form(x, storage(matrix))
        assert form.is_convex() and form.value == pytest.approx(x.value @ matrix @ x.value)

    @pytest.mark.parametrize("name", INDEFINITE)
    def test_refused(self, name, scale, storage):
        with pytest.raises(DCPError, match="indefinite"):
            co.quad_form(x, storage(scale * INDEFINITE[name]))

    def test_asymmetric(self, scale, storage):
        with pytest.raises(DCPError, match="not symmetric"):
            co.quad_form(x, storage(scale * np.triu(GRAM)))


def test_a_gram_matrix_in_single_precision_is_accepted():
    single = ROOT.astype(np.float32)
    assert co.quad_form(x, single.T @ single).is_convex()


def test_a_parameter_is_checked_when_it_changes():
    matrix = Parameter((8, 8), "P", GRAM)
    form = co.quad_form(x, matrix)
    assert form.value == pytest.approx(x.value @ GRAM @ x.value)
    matrix.value = GRAM - np.eye(8)
    with pytest.raises(DCPError, match="P of quad_form is indefinite"):
        _ = form.value


@pytest.mark.parametrize("least", [0.5, 1e-3, 0.0, -1e-5, -1e-2, -100.0])
@pytest.mark.parametrize("spread", [0, 30])
def test_a_large_matrix_is_judged_by_its_least_eigenvalue(least, spread):
    rng = np.random.default_rng(0)
    direction, scales = rng.standard_normal(530), 10 ** rng.uniform(-spread, 0, 530) if least >= 0 else np.ones(530)
    direction[:500] *= least > -1
    direction -= direction.mean() * (least > -1)
    direction /= np.linalg.norm(direction)
    # The ones make every product's rounding point the same way.
    matrix = np.eye(530) + 3.0 + (least - 1) * np.outer(direction, direction)
    matrix = matrix * np.outer(scales, scales) * 10.0**spread
    x = Variable(530)
    if least >= 0:
        assert co.quad_form(x, matrix).is_convex()
    else:
        with pytest.raises(DCPError):
            co.quad_form(x, matrix)
