"""Tell threes from eights by logistic regression, with weights that are sparse and smooth over the pixel grid."""

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_digits

import compose as co

pixels, digits = load_digits(return_X_y=True)
chosen = np.random.default_rng(0).permutation(np.flatnonzero((digits == 3) | (digits == 8)))
features = np.c_[pixels[chosen], np.ones(len(chosen))]  # The last weight is the intercept.
labels = np.where(digits[chosen] == 3, 1, -1)
train, test = slice(250), slice(250, None)

# The rows of D are the differences between neighbouring pixels, and then the pixels themselves.
line = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(7, 8))
grid = sp.vstack([sp.kron(line, sp.eye_array(8)), sp.kron(sp.eye_array(8), line), sp.eye_array(64)])
D = 2 * grid @ sp.eye_array(64, 65)
A = -labels[train, None] * features[train]

z = co.Variable(65, name="z")
problem = co.Problem(co.Minimize(co.logistic(A @ z) + co.l1(D @ z)))
problem.solve()

accuracy = np.mean(np.sign(features[test] @ z.value) == labels[test])
print(problem.explain())
print(f"\noptimum {problem.value:.6f} ({problem.status}); test accuracy {accuracy:.1%}")
