"""Deblur photon counts: the Poisson likelihood, total variation, and no negative light."""

import numpy as np
from scipy import ndimage
from skimage.data import camera

import compose as co

truth = camera().reshape(64, 8, 64, 8).mean(axis=(1, 3))
taps = np.exp(-(np.arange(-3, 4) ** 2) / 2)
kernel, background = np.outer(taps, taps) / taps.sum() ** 2, 1.0
counts = np.random.default_rng(0).poisson(ndimage.convolve(truth, kernel, mode="reflect") + background)

image = co.Variable(truth.shape, nonneg=True)
expected = co.convolve(kernel, image, mode="reflect") + background
problem = co.Problem(co.sum(co.kl_div(counts, expected)) + 0.02 * co.tv(image))
problem.solve(tol=1e-4)

before, after = (np.sqrt(np.mean((each - truth) ** 2)) for each in (counts - background, image.value))
print(f"{problem.status} by {problem.result.method}; root-mean-square error from {before:.1f} to {after:.1f}")
