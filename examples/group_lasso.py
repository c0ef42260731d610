"""A sparse additive model: each input has a group of cosines, and the group lasso drops whole inputs."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
inputs = rng.random((400, 30))
y = np.sin(6 * inputs[:, 2]) + 4 * np.abs(inputs[:, 11] - 0.5) + np.exp(inputs[:, 20]) + 0.2 * rng.standard_normal(400)

X = np.cos(np.pi * inputs[:, :, None] * np.arange(1, 7)).reshape(400, 30 * 6)
groups = np.arange(30 * 6).reshape(30, 6)

w, intercept = co.Variable(X.shape[1]), co.Variable()
problem = co.Problem(0.5 * co.sum_squares(X @ w + intercept - y) + 25 * co.group_l1(w, groups))
problem.solve()

kept = np.flatnonzero(w.value[groups].any(axis=1))
print(f"{problem.status} by {problem.result.method}; the inputs that matter are {kept}")
