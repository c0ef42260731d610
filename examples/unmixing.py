"""Unmix a hyperspectral image: for each of 10,000 pixels, the shares of four materials that explain its spectrum."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
side, bands = 100, np.linspace(0, 1, 50)
spectra = np.exp(-(((bands[:, None] - [0.1, 0.4, 0.6, 0.9]) / 0.2) ** 2))
places = np.stack(np.mgrid[:side, :side], axis=-1) / side
nearness = np.exp(-20 * np.sum((places[:, :, None] - rng.random((4, 2))) ** 2, axis=-1))
truth = nearness / nearness.sum(axis=-1, keepdims=True)
pixels = truth.reshape(-1, 4) @ spectra.T + 0.05 * rng.standard_normal((side * side, bands.size))

s, pixel = co.Variable(4, nonneg=True), co.Parameter(bands.size, name="pixel")
problem = co.Problem(co.sum_squares(spectra @ s - pixel), [co.sum(s) == 1])
results = problem.batch({pixel: pixels})

shares = results[s].reshape(side, side, 4)
error = np.abs(shares - truth).mean()
print(results)
print(f"The shares are off by {error:.3f} on average, and {np.mean(shares == 0):.0%} of them are exactly zero.")
