"""Bitterlich, Boţ, Csetnek and Wanka, Figures 1 to 5: colour deblurring by proximal AMA and by Tseng's AMA."""

import time

import matplotlib.pyplot as plt
import numpy as np
from common import heading, options, paper_steps, row, save
from scipy import ndimage
from skimage import data, transform

import compose as co

C = 2 - 1e-7
#: The paper says only that AMA takes some steps of FISTA, and fewer than half as many iterations in equal time.
STEPS = {"proximal_ama": {"c": C, "sigma": 1 / (8.00001 * C)}, "ama": {"c": C, "inner_steps": 5}}
MODELS = [("anisotropic", 5e-5), ("anisotropic", 1e-5), ("isotropic", 5e-5), ("isotropic", 1e-4)]
TAPS = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 4.0**2))
KERNEL = np.outer(TAPS, TAPS) / TAPS.sum() ** 2


@paper_steps()
def run(method, kind, lam, clean, observed, seconds):
    """Rows of (seconds, iteration, objective, ISNR), and the last picture. Measuring is not on the clock."""
    # Runs start at the origin, so the variable is the change to the observed picture. From black, a step this near
    # to 2 would make the mean brightness swing for ever.
    channels = [channel + co.Variable(channel.shape) for channel in observed]
    variation = co.l1 if kind == "anisotropic" else co.l21
    cost = sum(
        0.5 * co.sum_squares(co.convolve(KERNEL, x, mode="reflect") - b) + lam * variation(co.gradient(x))
        for x, b in zip(channels, observed, strict=True)
    )
    curve, spent, states = [], 0.0, co.Problem(cost).iterate(method, steps=STEPS[method])
    while spent < seconds:
        started = time.perf_counter()
        state = next(states)
        spent += time.perf_counter() - started
        if not curve or spent >= min(curve[-1][0] + seconds / 25, seconds):
            picture = observed + state.p.reshape(observed.shape)
            isnr = 10 * np.log10(np.sum((clean - observed) ** 2) / np.sum((clean - picture) ** 2))
            curve.append((spent, state.iteration, state.objective, isnr))
    return np.array(curve), picture


def main(arguments=None):
    asked = options(__doc__).parse_args(arguments)
    shape, seconds = ((600, 903), 50.0) if asked.full else ((24, 36), 0.15)
    clean = np.moveaxis(transform.resize(data.rocket(), shape), 2, 0)
    observed = ndimage.convolve(clean, KERNEL[None], mode="reflect")
    observed += 1e-3 * np.random.default_rng(0).standard_normal(clean.shape)

    curves, panels = plt.subplots(2, 4, figsize=(13, 5.5), sharex=True, layout="constrained")
    heading("TV", "λ", "method", "iterations", "objective", "ISNR, dB")
    table, pictures = {}, {"original": clean, "blurred, with noise": observed}
    for (kind, lam), (above, below) in zip(MODELS, panels.T, strict=True):
        for method in STEPS:
            curve, picture = run(method, kind, lam, clean, observed, seconds)
            table[kind, lam, method] = curve
            row(kind, lam, method, int(curve[-1, 1]), *curve[-1, 2:])
            above.semilogy(curve[:, 0], curve[:, 2], label=method)
            below.plot(curve[:, 0], curve[:, 3])
            if (kind, lam) == MODELS[2]:
                pictures[f"{method} after {seconds:g} s"] = picture
        above.set(title=f"{kind}, λ = {lam:g}", ylabel="objective")
        below.set(xlabel="seconds", ylabel="ISNR, dB")
    panels[0, 0].legend()
    save(curves, asked.pictures, "deblurring-curves")

    gallery, panels = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    for axes, (title, picture) in zip(panels.flat, pictures.items(), strict=True):
        axes.imshow(np.moveaxis(picture, 0, 2).clip(0, 1))
        axes.set(title=title, xticks=[], yticks=[])
    save(gallery, asked.pictures, "deblurring-pictures")
    return table


if __name__ == "__main__":
    main()
