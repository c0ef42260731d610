"""PyPortfolioOpt, skfolio and cvxportfolio with solver="COMPOSE": compose does the solving, and Clarabel agrees."""

import pytest

import compose as co
from benchmarks.libraries import checked
from benchmarks.library_calls import CALLS, market

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(("library", "name"), [(library, name) for library in CALLS for name in CALLS[library]])
def test_the_objective_is_clarabels(library, name, monkeypatch):
    # The library comes first, as in a user's script.
    pytest.importorskip("skfolio.optimization" if library == "skfolio" else library)
    co.register_cvxpy()
    monkeypatch.setattr("benchmarks.library_calls.BACKTEST_DAYS", 3)
    monkeypatch.setattr("benchmarks.library_calls.GINI_DAYS", 20)
    solves, differences = checked(CALLS[library][name], market(60, 6))
    assert {(solve.solver, solve.status) for solve in solves} == {("COMPOSE", "optimal")}
    assert all(difference <= 1e-5 for difference in differences), differences
