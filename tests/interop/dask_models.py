"""compose's words in CVXPY, so that one definition of a model serves both."""

import warnings
from types import SimpleNamespace

import pytest

cp = pytest.importorskip("cvxpy")

cvxpy_words = SimpleNamespace(**vars(cp))
vars(cvxpy_words).update(
    Problem=lambda goal, constraints=(): cp.Problem(
        goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal), list(constraints)
    ),
    softplus=cp.logistic,
    logistic=lambda u: cp.sum(cp.logistic(u)),
    l1=lambda u: cp.sum(cp.abs(u)),
    hinge=lambda margins: cp.sum(cp.pos(1 - margins)),
    quantile_loss=lambda u, level: cp.sum(cp.maximum(level * u, (level - 1) * u)),
)


def optimum(problem):
    """To about 1e-10, since a lower bound is compared with it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # Clarabel can stop just short of this.
        value = problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return value
