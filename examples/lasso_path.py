"""The order in which the lasso lets in the features of the diabetes data, as its penalty weakens."""

import numpy as np
from sklearn.datasets import load_diabetes

import compose as co

data = load_diabetes()
X, y = data.data, data.target

w, intercept = co.Variable(X.shape[1]), co.Variable()
weight = co.Parameter(name="weight", nonneg=True)
problem = co.Problem(0.5 * co.sum_squares(X @ w + intercept - y) + weight * co.l1(w))

weights = np.abs(X.T @ (y - y.mean())).max() * np.geomspace(0.99, 1e-3, 50)
path = np.array([result[w] for result in problem.path(weight, weights)])

entry = (path != 0).argmax(axis=0)  # The zeros are exact.
for feature in np.argsort(entry, kind="stable"):
    print(f"{data.feature_names[feature]:>4} enters at weight {weights[entry[feature]]:.1f}")
