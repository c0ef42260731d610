"""What a case is, and the NumPy pieces that the hand-written loops share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from skimage import data, transform

import compose as co


@dataclass(frozen=True)
class Case:
    problem: co.Problem
    unknowns: Sequence[co.Variable]
    #: In NumPy, of the unknowns' values. It first makes them feasible, so it is never below the minimum.
    objective: Callable[..., float]
    #: A plain loop with steps picked by eye, which yields the unknowns' values for ever.
    by_hand: Callable[[], Iterator]
    #: The arguments of PyProximal's `PrimalDual`, up to its two steps.
    for_pyproximal: Callable[[], tuple] | None = None


def photo(n, name="camera"):
    picture = getattr(data, name)()
    return transform.resize(picture, (n, n, *picture.shape[2:]))


def grad(x, axes=None):
    axes = range(x.ndim) if axes is None else axes
    g = np.zeros((len(axes), *x.shape), x.dtype)
    for i, axis in enumerate(axes):
        np.moveaxis(g[i], axis, 0)[:-1] = np.diff(np.moveaxis(x, axis, 0), axis=0)
    return g


def grad_t(g, axes=None):
    out = np.zeros(g.shape[1:], g.dtype)
    for i, axis in enumerate(range(out.ndim) if axes is None else axes):
        target, part = np.moveaxis(out, axis, 0), np.moveaxis(g[i], axis, 0)[:-1]
        target[:-1] -= part
        target[1:] += part
    return out


def lengths(p, axis=0):
    return np.sqrt((abs(p) ** 2).sum(axis, keepdims=True))


def ball(p, radius, axis=0):
    return p / np.maximum(1, lengths(p, axis) / radius)


def shrink(w, by):
    return w * np.maximum(0, 1 - by / np.maximum(abs(w), 1e-30))


def spectrum(kernel, shape):
    padded = np.zeros(shape)
    padded[tuple(map(slice, kernel.shape))] = kernel
    return fft.rfftn(np.roll(padded, [-(n // 2) for n in kernel.shape], range(kernel.ndim)))


def filtered(H, x):
    return fft.irfftn(H * fft.rfftn(x))


def haar(a, inverse=False, levels=4):
    a, sizes = a.copy(), [len(a) >> k for k in range(levels)]
    for m in sizes[::-1] if inverse else sizes:
        b, h = a[:m, :m], m // 2
        quarters = b[:h, :h], b[:h, h:], b[h:, :h], b[h:, h:]
        phases = b[::2, ::2], b[::2, 1::2], b[1::2, ::2], b[1::2, 1::2]
        p, q, r, s = quarters if inverse else phases
        sums = p + q + r + s, p - q + r - s, p + q - r - s, p - q - r + s
        for target, value in zip(phases if inverse else quarters, sums, strict=True):
            target[:] = value / 2
    return a
