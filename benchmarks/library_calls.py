"""Calls of PyPortfolioOpt, skfolio and cvxportfolio on generated returns: each objective and risk measure.

`CALLS[library][name](market, solver)` makes one call, as a user would. `observed` reports the solves behind it.
"""

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd

Call = Callable[[pd.DataFrame, str], Any]


def market(days: int, assets: int, seed: int = 0) -> pd.DataFrame:
    """Daily returns from three factors, with heavy tails."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_t(5, (days, 3)) @ (rng.normal([[0.006], [0], [0]], 0.003, (3, assets)))
    noise = rng.standard_t(5, (days, assets)) * rng.uniform(0.004, 0.012, assets)
    returns = factors + noise
    returns += rng.uniform(1e-4, 1.2e-3, assets) - returns.mean(axis=0)
    return pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=days), [f"asset {n}" for n in range(assets)])


@dataclass(frozen=True)
class Solve:
    problem: cp.Problem
    solver: str
    status: str
    value: float


def observed(call: Call, returns: pd.DataFrame, solver: str, after: Any = None) -> tuple[float, list[Solve]]:
    """The call's CPU seconds, and its solves. `after(problem)` runs after each, while the parameters are still set."""
    solves, original = [], cp.Problem.solve

    def solve(problem: cp.Problem, *args: Any, **options: Any) -> Any:
        value = original(problem, *args, **options)
        solves.append(Solve(problem, problem.solver_stats.solver_name, problem.status, value))
        if after is not None:
            with mock.patch.object(cp.Problem, "solve", original):
                after(problem)
        return value

    with mock.patch.object(cp.Problem, "solve", solve):
        started = time.process_time()
        call(returns, solver)
        return time.process_time() - started, solves


# PyPortfolioOpt


def _frontier(kind: str, method: str, target: Any, penalty: str | None, returns: pd.DataFrame, solver: str) -> None:
    import pypfopt
    from pypfopt import objective_functions as penalties

    means, covariance = 252 * returns.mean(), 252 * returns.cov()
    equal = np.full(len(means), 1 / len(means))
    frontier = getattr(pypfopt, kind)(means, covariance if kind == "EfficientFrontier" else returns, solver=solver)
    options = {
        "L2_reg": {"gamma": 0.1},
        "transaction_cost": {"w_prev": equal},
        "ex_ante_tracking_error": {"cov_matrix": covariance, "benchmark_weights": equal},
        "ex_post_tracking_error": {
            "historic_returns": returns.to_numpy(),
            "benchmark_returns": returns.to_numpy() @ equal,
        },
    }
    if penalty:
        frontier.add_objective(getattr(penalties, penalty), **options[penalty])
    getattr(frontier, method)(*([] if target is None else [target(returns @ equal)]))


def _drawdown(series: pd.Series) -> float:
    wealth = np.concatenate([[0], series.cumsum()])
    return float((np.maximum.accumulate(wealth) - wealth).max())


def _pypfopt() -> dict[str, Call]:
    # The targets are those of equal weights, which can be met.
    def mean(series: pd.Series) -> float:
        return float(1.2 * 252 * series.mean())

    methods = {
        "EfficientFrontier": ("min_volatility", lambda series: float(series.std() * 252**0.5)),
        "EfficientSemivariance": (
            "min_semivariance",
            lambda series: float((252 * (series.clip(upper=0) ** 2).mean()) ** 0.5),
        ),
        "EfficientCVaR": ("min_cvar", lambda series: float(-series.nsmallest(len(series) // 20).mean())),
        "EfficientCDaR": ("min_cdar", _drawdown),
    }
    calls = {}
    for kind, (least, risk) in methods.items():
        targets = {least: None, "efficient_return": mean, "efficient_risk": risk}
        if kind in ("EfficientFrontier", "EfficientSemivariance"):
            targets["max_quadratic_utility"] = None
        calls |= {f"{kind}.{name}": partial(_frontier, kind, name, target, None) for name, target in targets.items()}
    calls["EfficientFrontier.max_sharpe"] = partial(_frontier, "EfficientFrontier", "max_sharpe", None, None)
    for penalty in ("L2_reg", "transaction_cost", "ex_ante_tracking_error", "ex_post_tracking_error"):
        calls[penalty] = partial(_frontier, "EfficientFrontier", "max_quadratic_utility", None, penalty)
    return calls


# skfolio

RISK_MEASURES = (
    *("VARIANCE", "SEMI_VARIANCE", "STANDARD_DEVIATION", "SEMI_DEVIATION", "MEAN_ABSOLUTE_DEVIATION", "CVAR", "EVAR"),
    *("WORST_REALIZATION", "CDAR", "MAX_DRAWDOWN", "AVERAGE_DRAWDOWN", "EDAR", "FIRST_LOWER_PARTIAL_MOMENT"),
    *("ULCER_INDEX", "GINI_MEAN_DIFFERENCE"),
)
OBJECTIVES = ("MINIMIZE_RISK", "MAXIMIZE_UTILITY", "MAXIMIZE_RATIO")
#: The Gini mean difference has a constraint for each pair of days.
GINI_DAYS = 60


def _fit(
    estimator: str, returns: pd.DataFrame, solver: str, risk: str = "", objective: str = "", **options: Any
) -> None:
    import skfolio

    optimization = importlib.import_module("skfolio.optimization")
    if risk:
        options["risk_measure"] = skfolio.RiskMeasure[risk]
    if objective:
        options["objective_function"] = optimization.ObjectiveFunction[objective]
    returns = returns[:GINI_DAYS] if risk == "GINI_MEAN_DIFFERENCE" else returns
    targets = [returns.iloc[:, :3].mean(axis=1) + 0.1 * returns.iloc[::-1, 0].to_numpy()] * (
        estimator == "BenchmarkTracker"
    )
    getattr(optimization, estimator)(solver=solver, **options).fit(returns, *targets)


def _skfolio() -> dict[str, Call]:
    calls: dict[str, Call] = {}
    for risk in RISK_MEASURES:
        for objective in OBJECTIVES:
            calls[f"{objective} {risk}"] = partial(_fit, "MeanRisk", risk=risk, objective=objective)
        calls[f"RiskBudgeting {risk}"] = partial(_fit, "RiskBudgeting", risk=risk)
    return calls | {
        "MAXIMIZE_RETURN": partial(_fit, "MeanRisk", objective="MAXIMIZE_RETURN", max_weights=0.3, max_cvar=0.05),
        "penalties": partial(_fit, "MeanRisk", l1_coef=1e-5, l2_coef=1e-4, min_weights=-0.2, transaction_costs=1e-4),
        "frontier": partial(_fit, "MeanRisk", efficient_frontier_size=8),
        "MaximumDiversification": partial(_fit, "MaximumDiversification"),
        "BenchmarkTracker": partial(_fit, "BenchmarkTracker"),
        "DistributionallyRobustCVaR": lambda returns, solver: _fit("DistributionallyRobustCVaR", returns[:40], solver),
    }


# cvxportfolio

BACKTEST_DAYS = 10


def _backtest(model: Callable[[Any], tuple[Any, list[Any]]], horizon: int, returns: pd.DataFrame, solver: str) -> None:
    import tempfile

    import cvxportfolio as cvx

    volumes = 1e7 * (1 + 50 * returns.abs())
    with tempfile.TemporaryDirectory() as folder:
        data = cvx.UserProvidedMarketData(
            returns.assign(cash=1e-4),
            volumes,
            100 * (1 + returns).cumprod(),
            cash_key="cash",
            min_history=pd.Timedelta(days=10),
            base_location=folder,
        )
        cost, constraints = model(cvx)
        policy = cvx.MultiPeriodOptimization(
            cvx.ReturnsForecast() - cost,
            [cvx.LeverageLimit(2), *constraints],
            planning_horizon=horizon,
            solver=solver,
        )
        cvx.MarketSimulator(market_data=data, base_location=folder).backtest(policy, returns.index[-BACKTEST_DAYS - 1])


def _cvxportfolio() -> dict[str, Call]:
    def risk(cvx: Any) -> Any:
        return 5 * cvx.FullCovariance()

    models: dict[str, Callable[[Any], tuple[Any, list[Any]]]] = {
        "FullCovariance": lambda cvx: (risk(cvx), [cvx.LongOnly()]),
        "DiagonalCovariance": lambda cvx: (5 * cvx.DiagonalCovariance(), [cvx.DollarNeutral()]),
        "FactorModelCovariance": lambda cvx: (5 * cvx.FactorModelCovariance(num_factors=3), [cvx.MaxWeights(0.2)]),
        "RiskForecastError": lambda cvx: (risk(cvx) + 0.5 * cvx.RiskForecastError(), []),
        "ReturnsForecastError": lambda cvx: (risk(cvx) + 0.2 * cvx.ReturnsForecastError(), []),
        "WorstCaseRisk": lambda cvx: (5 * cvx.WorstCaseRisk([cvx.FullCovariance(), cvx.DiagonalCovariance()]), []),
        "AnnualizedVolatility": lambda cvx: (0.1 * risk(cvx), [cvx.FullCovariance() <= cvx.AnnualizedVolatility(0.1)]),
        "StocksTransactionCost": lambda cvx: (risk(cvx) + cvx.StocksTransactionCost(), []),
        "StocksHoldingCost": lambda cvx: (risk(cvx) + cvx.StocksHoldingCost(), [cvx.TurnoverLimit(0.3)]),
        "SoftConstraint": lambda cvx: (risk(cvx) + 1e-3 * cvx.SoftConstraint(cvx.LongOnly()), [cvx.MarketNeutral()]),
    }
    calls: dict[str, Call] = {name: partial(_backtest, model, 1) for name, model in models.items()}
    return calls | {"three periods": partial(_backtest, models["StocksTransactionCost"], 3)}


CALLS = {"pypfopt": _pypfopt(), "skfolio": _skfolio(), "cvxportfolio": _cvxportfolio()}
