"""Learn a weight for each edge of a total-variation denoiser, from scans that share an anatomy. Needs PyTorch."""

import numpy as np
import torch
from matplotlib import pyplot
from skimage import data

import compose as co

torch.manual_seed(0)
levels, tissues = np.unique(data.shepp_logan_phantom()[5::12, 5::12], return_inverse=True)


def scans(count):
    """Clean and noisy images, in each of which every tissue has a brightness of its own."""
    clean = torch.rand(count, len(levels), dtype=torch.float64)[:, tissues]
    return clean, clean + 0.15 * torch.randn_like(clean)


X, image = co.Variable(tissues.shape), co.Parameter(tissues.shape)
jumps = co.diff(X, axis=0), co.diff(X, axis=1)
down, across = (co.Parameter(jump.shape, nonneg=True) for jump in jumps)
edges = co.sum(down * co.abs(jumps[0])) + co.sum(across * co.abs(jumps[1]))
layer = co.torch_layer(co.Problem(0.5 * co.sum_squares(X - image) + edges), [image, down, across], [X])

# The images are a batch, and the weights are shared: their gradients are summed over it.
logarithms = [torch.full(jump.shape, np.log(0.15), requires_grad=True) for jump in jumps]
optimiser = torch.optim.Adam(logarithms, lr=0.3)
for _ in range(12):
    clean, noisy = scans(2)
    (found,) = layer(noisy, *map(torch.exp, logarithms))
    optimiser.zero_grad()
    (found - clean).square().sum().backward()
    optimiser.step()

clean, noisy = scans(2)
weights = [each.detach().exp() for each in logarithms]


def decibels(images):
    return -10 * (images - clean).square().mean().log10().item()


uniform = (layer(noisy, *(torch.full(jump.shape, w) for jump in jumps))[0] for w in (0.06, 0.09, 0.12, 0.16))
panels = {"noisy": noisy, "best single weight": max(uniform, key=decibels), "learnt": layer(noisy, *weights)[0]}
scores = {name: decibels(images) for name, images in panels.items()}
print(", ".join(f"{name}: {score:.1f} dB" for name, score in scores.items()))

figure, row = pyplot.subplots(1, 4, figsize=(10, 2.9), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for axes, name in zip(row, panels, strict=False):
    axes.imshow(panels[name][1].numpy(), cmap="gray", clim=(0, 1))
    axes.set_title(f"{name}: {scores[name]:.1f} dB")
row[3].imshow(torch.minimum(weights[0][:, 1:], weights[1][1:]).numpy(), norm="log", cmap="Blues_r")
row[3].set_title("weights, small in dark")
pyplot.show()
