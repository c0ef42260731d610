"""Learn where a total-variation denoiser should smooth: a small network gives each edge its weight. Needs PyTorch."""

import numpy as np
import torch
from matplotlib import pyplot
from skimage import data

import compose as co

torch.manual_seed(0)
SIDE, NOISE = 32, 0.1
photo = torch.tensor(data.camera().reshape(128, 4, 128, 4).mean((1, 3)) / 255)
tiles = photo.reshape(4, SIDE, 4, SIDE).transpose(1, 2).reshape(16, SIDE, SIDE)
training, held_out = tiles[np.arange(16) % 4 != 1], tiles[1::4]

X, image = co.Variable((SIDE, SIDE)), co.Parameter((SIDE, SIDE))
down, across = co.Parameter((SIDE - 1, SIDE), nonneg=True), co.Parameter((SIDE, SIDE - 1), nonneg=True)
edges = co.sum(down * co.abs(co.diff(X, axis=0))) + co.sum(across * co.abs(co.diff(X, axis=1)))
problem = co.Problem(0.5 * co.sum_squares(X - image) + edges)
layer = co.torch_layer(problem, [image, down, across], [X])

# An edge's weight is exp(level - slope · |a filter of the differences around it|).
bell = torch.tensor([0.25, 0.5, 0.25], dtype=torch.float64)
kernel, level, slope = (each.requires_grad_() for each in (bell.outer(bell), torch.tensor(-2.5), torch.tensor(0.0)))


def weights(noisy):
    filtered = torch.nn.functional.conv2d(noisy.diff(dim=1)[:, None], kernel[None, None], padding=1)[:, 0]
    return torch.exp(level - slope * filtered.abs() / NOISE)


def denoised(noisy):
    return layer(noisy, weights(noisy), weights(noisy.mT).mT)[0]


def decibels(found):
    return -10 * (found - held_out).square().mean().log10().item()


optimiser = torch.optim.Adam([{"params": [level, slope], "lr": 0.1}, {"params": [kernel], "lr": 0.02}])
for _ in range(20):
    clean = training[torch.randperm(len(training))[:3]]
    optimiser.zero_grad()
    (denoised(clean + NOISE * torch.randn_like(clean)) - clean).square().mean().backward()
    optimiser.step()

with torch.no_grad():
    noisy = held_out + NOISE * torch.randn_like(held_out)
    trials = (layer(noisy, torch.full(down.shape, w), torch.full(across.shape, w))[0] for w in (0.05, 0.06, 0.07))
    uniform, learnt = max(trials, key=decibels), denoised(noisy)
    panels = {"noisy": noisy, "best single weight": uniform, "learnt weights": learnt}
    scores = {name: decibels(each) for name, each in panels.items()}
    panels["weights of vertical differences"] = weights(noisy)
print(", ".join(f"{name}: {score:.2f} dB" for name, score in scores.items()))

figure, rows = pyplot.subplots(4, 1, figsize=(6, 7), layout="constrained")
for axes, (name, stack) in zip(rows, panels.items(), strict=True):
    axes.imshow(np.hstack(stack.numpy()), cmap="gray", clim=(0, 1) if name in scores else None)
    axes.set_title(f"{name}: {scores[name]:.1f} dB" if name in scores else name)
    axes.set_axis_off()
pyplot.show()
