"""Multinomial logistic regression on ten digits, with a penalty that drops a pixel for all the classes at once."""

import numpy as np
from sklearn.datasets import load_digits

import compose as co

X, digits = load_digits(return_X_y=True)
train, test = np.split(np.random.default_rng(0).permutation(len(X)), [1200])
truth = np.eye(10)[digits[train]]

W, intercepts = co.Variable((64, 10)), co.Variable((1, 10))
scores = X[train] @ W + intercepts
loss = co.sum(co.log_sum_exp(scores, axis=1)) - co.sum(co.multiply(truth, scores))
problem = co.Problem(loss + 20 * co.l21(W, axis=1))
problem.solve()

accuracy = np.mean((X[test] @ W.value + intercepts.value).argmax(axis=1) == digits[test])
print(f"{problem.status}: {W.value.any(axis=1).sum()} of 64 pixels, test accuracy {accuracy:.1%}")
