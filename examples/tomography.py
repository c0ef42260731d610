"""Reconstruct a CT slice from 24 noisy views: total variation, and no negative density."""

import numpy as np
from matplotlib import pyplot
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, radon, resize

import compose as co

n, angles = 96, np.linspace(0, 180, 24, endpoint=False)
truth = resize(shepp_logan_phantom(), (n, n))
sinogram = radon(truth, angles, circle=False)
sinogram += 0.1 * np.random.default_rng(0).standard_normal(sinogram.shape)

image = co.Variable((n, n), nonneg=True)
problem = co.Problem(0.5 * co.sum_squares(co.radon(image, angles) - sinogram) + 0.2 * co.l21(co.gradient(image)))
problem.solve(tol=1e-3)

pictures = {"filtered back-projection": iradon(sinogram, angles, n, circle=False), "total variation": image.value}
errors = {name: np.linalg.norm(picture - truth) / np.linalg.norm(truth) for name, picture in pictures.items()}
print(f"{problem.status} by {problem.result.method}, from {sinogram.size} rays for {image.size} pixels")

figure, panels = pyplot.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
panels[0].imshow(truth, cmap="gray", vmin=0, vmax=0.6)
panels[1].imshow(sinogram, cmap="gray", aspect=len(angles) / len(sinogram))
for panel, picture in zip(panels[2:], pictures.values(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=0.6)
titles = ["truth", "sinogram", *(f"{name}: {error:.0%} error" for name, error in errors.items())]
for panel, title in zip(panels, titles, strict=True):
    panel.set_title(title, fontsize=10)
    panel.set_axis_off()
pyplot.show()
