"""Three quantiles of data whose noise grows with the input. One compiled model serves them all."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
t = rng.uniform(0, 10, 2000)
y = 1 + 2 * t + (0.5 + 0.3 * t) * rng.standard_t(4, t.size)

slope, intercept = co.Variable(), co.Variable()
level = co.Parameter(name="level")
problem = co.Problem(co.quantile_loss(y - (slope * t + intercept), level))

levels = [0.1, 0.5, 0.9]
lines = [(result[slope], result[intercept]) for result in problem.path(level, levels)]
for q, (a, b) in zip(levels, lines, strict=True):
    print(f"quantile {q}: y = {a:.3f} t + {b:.3f}, with {np.mean(y < a * t + b):.1%} of the points below")
