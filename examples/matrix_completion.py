"""Recover a matrix of rank 3 from two fifths of its entries."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
truth = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 100))
seen = rng.random(truth.shape) < 0.4

X = co.Variable(truth.shape)
problem = co.Problem(co.Minimize(co.nuclear_norm(X)), [X[seen] == truth[seen]])
problem.solve()

error = np.linalg.norm(X.value - truth) / np.linalg.norm(truth)
print(f"{problem.status} by {problem.result.method}; relative error {error:.1e}")
