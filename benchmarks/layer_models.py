"""Models that people differentiate through, and one timed pass of each. Only compose's own pass imports compose.

Each gives `(problem, parameters, variable, values)`; some of the values have a leading batch axis.
"""

import pickle
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

Layer = tuple[cp.Problem, list[cp.Parameter], cp.Variable, list[np.ndarray]]
LAYERS: dict[str, Callable[[np.random.Generator], Layer]] = {}
#: A pass is repeated, with a new layer, until this many seconds have gone or this many passes are made.
ENOUGH_SECONDS, MOST_PASSES = 10.0, 4


def layer(build: Callable[..., Layer]) -> Callable[..., Layer]:
    LAYERS[build.__name__] = build
    return build


def _spikes(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    x = np.zeros(size)
    x[rng.choice(size, count, replace=False)] = rng.standard_normal(count)
    return x


@layer
def small_programmes(rng: np.random.Generator) -> Layer:
    x, q, G, h = cp.Variable(20), cp.Parameter(20), cp.Parameter((30, 20)), cp.Parameter(30)
    values = [rng.standard_normal((128, 20)), rng.standard_normal((30, 20)), 0.5 + rng.random((128, 30))]
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x) + q @ x), [G @ x <= h]), [q, G, h], x, values


@layer
def learnt_forecast(rng: np.random.Generator) -> Layer:
    mean, F = 0.05 + 0.03 * rng.standard_normal(200), 0.2 * rng.standard_normal((200, 10)) / np.sqrt(10)
    specific, w, forecast = 0.1 + 0.2 * rng.random(200), cp.Variable(200), cp.Parameter(200)
    risk = cp.sum_squares(F.T @ w) + cp.sum_squares(cp.multiply(specific, w))
    problem = cp.Problem(cp.Minimize(10 * risk - forecast @ w), [cp.sum(w) == 1, w >= 0])
    return problem, [forecast], w, [mean + 0.01 * rng.standard_normal((32, 200))]


@layer
def control_policy(rng: np.random.Generator) -> Layer:
    A = np.eye(8) + 0.1 * rng.standard_normal((8, 8))
    A, B = A / np.abs(np.linalg.eigvals(A)).max(), rng.standard_normal((8, 3))
    x, u, now = cp.Variable((8, 16)), cp.Variable((3, 15)), cp.Parameter(8)
    limits = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), limits)
    return problem, [now], u, [rng.standard_normal((32, 8))]


@layer
def learnt_dictionary(rng: np.random.Generator) -> Layer:
    code, D, y = cp.Variable(256), cp.Parameter((64, 256)), cp.Parameter(64)
    atoms = rng.standard_normal((64, 256)) / 8
    signals = np.array([atoms @ _spikes(rng, 256, 8) for _ in range(16)]) + 0.01 * rng.standard_normal((16, 64))
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(D @ code - y) + 0.05 * cp.norm1(code)))
    return problem, [D, y], code, [atoms, signals]


@layer
def penalty_for_each_feature(rng: np.random.Generator) -> Layer:
    X, w, weights = rng.standard_normal((600, 400)), cp.Variable(400), cp.Parameter(400, nonneg=True)
    for j in range(1, 400):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    y = np.sign(X @ _spikes(rng, 400, 20) + rng.standard_normal(600))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(cp.multiply(-y, X @ w))) + weights @ cp.abs(w)))
    return problem, [weights], w, [np.full(400, 10.0)]


@layer
def learnt_edge_weights(rng: np.random.Generator, side: int = 128) -> Layer:
    from skimage import data

    photo = data.camera().reshape(side, 512 // side, side, 512 // side).mean((1, 3)) / 255
    X, noisy = cp.Variable(photo.shape), cp.Parameter(photo.shape)
    jumps = X[1:] - X[:-1], X[:, 1:] - X[:, :-1]
    weights = [cp.Parameter(each.shape, nonneg=True) for each in jumps]
    edges = sum(cp.sum(cp.multiply(weight, cp.abs(jump))) for weight, jump in zip(weights, jumps, strict=True))
    values = [photo + 0.1 * rng.standard_normal(photo.shape), *(0.05 + 0.02 * rng.random(w.shape) for w in weights)]
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(X - noisy) + edges)), [noisy, *weights], X, values


LAYERS["learnt_edge_weights_512"] = partial(learnt_edge_weights, side=512)


def loss_weights(variable: cp.Variable) -> np.ndarray:
    return np.cos(np.arange(variable.size)).reshape(variable.shape)


def _one_pass(name: str, make: Callable[..., Any], polishing: list[float]) -> dict[str, Any]:
    import torch

    problem, parameters, variable, values = LAYERS[name](np.random.default_rng(0))
    tensors = [torch.tensor(value, requires_grad=True) for value in values]
    built = make(problem, parameters, [variable])
    polishing.clear()
    started = time.perf_counter()
    loss = (torch.tensor(loss_weights(variable)) * built(*tensors)[0]).sum()
    middle = time.perf_counter()
    loss.backward()
    ended = time.perf_counter()
    gradient = np.concatenate([tensor.grad.numpy().ravel() for tensor in tensors])
    return {"seconds": ended - started, "backward": ended - middle + sum(polishing), "gradient": gradient}


def timed(name: str, library: str) -> dict[str, Any]:
    """The fastest first pass of a new layer. `backward` includes compose's polishing, which its forward call does."""
    polishing: list[float] = []
    if library == "compose":
        import compose
        from compose.derivatives import Solutions

        def construct(*arguments: Any, untimed: Any = Solutions.__init__) -> None:
            started = time.perf_counter()
            untimed(*arguments)
            polishing.append(time.perf_counter() - started)

        make, Solutions.__init__ = compose.torch_layer, construct
    else:
        from cvxpylayers.torch import CvxpyLayer

        make = partial(CvxpyLayer, solver=library)
    passes = [_one_pass(name, make, polishing)]
    while len(passes) < MOST_PASSES and min(each["seconds"] for each in passes) * len(passes) < ENOUGH_SECONDS:
        passes.append(_one_pass(name, make, polishing))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return min(passes, key=lambda each: each["seconds"]) | {"peak": peak}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="moreau")
    Path(sys.argv[3]).write_bytes(pickle.dumps(timed(*sys.argv[1:3])))
