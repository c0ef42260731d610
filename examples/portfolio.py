"""A long-only portfolio under a factor model. The duals price each constraint."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
exposures = 0.1 * rng.standard_normal((200, 8)) + 0.05
own_risk = rng.uniform(0.1, 0.3, 200)
returns = 0.05 + 0.03 * rng.standard_normal(200)

w = co.Variable(200, nonneg=True)
target = co.Parameter(name="target", value=0.08)
variance = co.sum_squares(exposures.T @ w) + co.sum_squares(own_risk * w)
budget, ambition, cap = co.sum(w) == 1, returns @ w >= target, w <= 0.05
problem = co.Problem(co.Minimize(variance), [budget, ambition, cap])

least = problem.solve()
price = ambition.dual_value
print(f"volatility {np.sqrt(least):.2%} with {np.count_nonzero(w.value)} assets, {np.sum(w.value == 0.05)} at the cap")
print(f"duals: budget {budget.dual_value:.5f}, return {price:.5f}, dearest cap {cap.dual_value.max():.5f}")

target.value += 1e-5
rise = problem.solve() - least
print(f"a return higher by 1e-5 adds {rise:.3e} to the variance; its dual said {1e-5 * price:.3e}")
