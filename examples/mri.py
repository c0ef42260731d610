"""Reconstruct a complex MR image from four coils and a fifth of the lines of k-space."""

import numpy as np
from matplotlib import pyplot
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import compose as co

n, rng = 96, np.random.default_rng(0)
u, v = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
truth = resize(shepp_logan_phantom(), (n, n)) * np.exp(0.5j * (u + v**2))

around = np.pi / 2 * np.arange(4)[:, None, None]
coils = np.exp(-((u - np.cos(around)) ** 2) - (v - np.sin(around)) ** 2 + 1j * around)
coils /= np.linalg.norm(coils, axis=0)

frequency = np.abs(np.fft.fftfreq(n))
lines = (frequency < 0.05) | (rng.random(n) < 0.5 - frequency)
noise = 0.005 * rng.standard_normal((*coils.shape, 2)) @ [1, 1j]
measured = (np.fft.fft2(coils * truth, norm="ortho") + noise) * lines[:, None]

image = co.Variable((n, n), complex=True)
k_space = co.fft(co.multiply(coils, image), axis=(1, 2))
fit = 0.5 * co.sum_squares(k_space[:, lines] - measured[:, lines])
problem = co.Problem(fit + 0.0005 * co.l1(co.wavelet(image, "db2", 3)) + 0.002 * co.l21(co.gradient(image)))
problem.solve(tol=1e-3)

zero_filled = (coils.conj() * np.fft.ifft2(measured, norm="ortho")).sum(axis=0)
pictures = {"zero filling": zero_filled, "compressed sensing": image.value}
errors = {name: np.linalg.norm(picture - truth) / np.linalg.norm(truth) for name, picture in pictures.items()}
print(f"{problem.status} by {problem.result.method}, from {lines.sum()} of {n} lines")

figure, panels = pyplot.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
panels[0].imshow(np.abs(truth), cmap="gray", vmin=0, vmax=0.6)
panels[1].imshow(np.fft.fftshift(np.abs(measured[0])) ** 0.25, cmap="gray")
for panel, picture in zip(panels[2:], pictures.values(), strict=True):
    panel.imshow(np.abs(picture), cmap="gray", vmin=0, vmax=0.6)
titles = ["truth", "one coil's k-space", *(f"{name}: {error:.0%} error" for name, error in errors.items())]
for panel, title in zip(panels, titles, strict=True):
    panel.set_title(title, fontsize=10)
    panel.set_axis_off()
pyplot.show()
