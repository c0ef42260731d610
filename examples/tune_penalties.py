"""Tune the two penalties of a fused logistic model by the gradient of a validation loss, and by a grid."""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize
from scipy.special import expit

import compose as co

rng = np.random.default_rng(0)
truth = np.repeat([0.0, 0.6, 0.0, -0.4, 0.0], [25, 12, 30, 18, 15])
features = rng.standard_normal((1150, truth.size))
labels = np.where(rng.random(1150) < expit(features @ truth), 1, -1)
training, validation = np.split(-labels[:, None] * features, [150])

w = co.Variable(truth.size)
penalties = co.Parameter(2, nonneg=True)
problem = co.Problem(co.logistic(training @ w) + penalties[0] * co.l1(w) + penalties[1] * co.tv(w))


def validation_loss(exponents):
    penalties.value = 10.0**exponents
    problem.solve(requires_grad=True)
    return np.logaddexp(0, validation @ w.value).mean()


def loss_and_gradient(exponents):
    loss = validation_loss(exponents)
    w.gradient = expit(validation @ w.value) @ validation / len(validation)
    problem.backward()
    visited.append((*exponents, loss))
    return loss, penalties.gradient * penalties.value * np.log(10)


axis = np.linspace(-1.5, 1.5, 8)
grid = np.array([[validation_loss(np.array([a, b])) for a in axis] for b in axis])

visited = []
minimize(loss_and_gradient, [-1.0, -0.5], jac=True, bounds=[(-1.5, 1.5)] * 2, options={"maxfun": 12, "ftol": 1e-4})
steps = np.array(visited)
best = validation_loss(steps[steps[:, 2].argmin(), :2])
print(f"validation loss {best:.4f} after {len(steps)} solves, with the penalties {penalties.value.round(2)}")
print(f"the grid's best is {grid.min():.4f}, after {grid.size}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(left.pcolormesh(axis, axis, grid, norm="log", cmap="Blues"), label="validation loss on the grid")
left.plot(*steps[:, :2].T, "o-", color="tab:orange", label="L-BFGS")
left.set(xlabel="log₁₀ of the penalty on sizes", ylabel="log₁₀ of the penalty on jumps")
right.plot(truth, color="grey", drawstyle="steps-mid", label="truth")
right.plot(w.value, color="tab:orange", drawstyle="steps-mid", label="tuned")
right.set(xlabel="feature", ylabel="weight")
left.legend()
right.legend()
pyplot.show()
