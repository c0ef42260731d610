"""Six standard reconstructions, each beside the loop that an imaging scientist would write. They guided the tuning."""

import numpy as np
import scipy.sparse as sp
from scipy import fft, special
from scipy.sparse.linalg import LinearOperator

import compose as co
from benchmarks.imaging.parts import Case, ball, filtered, grad, grad_t, haar, lengths, photo, shrink, spectrum


def projector(n, views):
    (u, v), bins, blocks = (np.mgrid[:n, :n] - (n - 1) / 2).reshape(2, -1), int(n * 1.42) + 3, []
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        place = u * np.cos(angle) + v * np.sin(angle) + bins / 2 - 0.5
        i, pixels = place.astype(int), np.arange(n * n)
        entries = np.r_[1 - place + i, place - i], (np.r_[i, i + 1], np.r_[pixels, pixels])
        blocks.append(sp.csr_array(entries, (bins, n * n)))
    return sp.vstack(blocks).tocsr()


def mri(n=256, coils=8, picture="camera", sparsity=0.001, weight=0.003, seed=0):
    """Several coils, a quarter of the lines, wavelets and total variation."""
    rng, (u, v) = np.random.default_rng(seed), np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
    t, f = 2 * np.pi * np.arange(coils)[:, None, None] / coils, abs(fft.fftfreq(n))
    S = np.exp(-((u - np.cos(t)) ** 2 + (v - np.sin(t)) ** 2) / 1.2 + 1j * (u * np.sin(t) + v * np.cos(t)))
    S /= lengths(S)
    mask = np.outer((rng.random(n) < 0.45 * (1 - 2 * f) ** 1.5) | (f < 0.04), np.ones(n))
    noise = 0.01 * rng.standard_normal((*S.shape, 2)) @ [1, 1j]
    y = mask * (fft.fft2(S * photo(n, picture) * np.exp(0.5j * (u + v**2)), norm="ortho") + noise)
    W = LinearOperator(
        (n * n,) * 2,
        lambda a: haar(a.reshape(n, n)).ravel(),
        lambda a: haar(a.reshape(n, n), True).ravel(),
        dtype=float,
    )
    x = co.Variable((n, n), complex=True)
    fit = co.sum_squares(co.multiply(mask, co.fft(co.multiply(S, x), axis=(1, 2))) - y)
    problem = co.Problem(0.5 * fit + sparsity * co.l1(W @ co.vec(x)) + weight * co.l21(co.gradient(x)))

    def residual(x):
        return mask * fft.fft2(S * x, norm="ortho") - y

    def by_hand(tau=1.5, sigma=0.02):
        x = (S.conj() * fft.ifft2(y, norm="ortho")).sum(0)
        p = 0 * grad(x)
        while True:
            slope = (S.conj() * fft.ifft2(residual(x), norm="ortho")).sum(0) + grad_t(p)
            new = haar(shrink(haar(x - tau * slope), tau * sparsity), True)
            p, x = ball(p + sigma * grad(2 * new - x), weight), new
            yield (x,)

    def objective(x):
        return 0.5 * (abs(residual(x)) ** 2).sum() + sparsity * abs(haar(x)).sum() + weight * lengths(grad(x)).sum()

    return Case(problem, [x], objective, by_hand)


def tomography(n=256, views=40, picture="shepp_logan_phantom", weight=2.0, seed=0):
    """Few views, total variation, no negative density. The projector is matrix-free to compose."""
    R, x = projector(n, views), co.Variable((n, n), nonneg=True)
    y = R @ photo(n, picture).ravel() + 0.3 * np.random.default_rng(seed).standard_normal(R.shape[0])
    A = LinearOperator(R.shape, lambda a: R @ a, lambda a: R.T @ a, dtype=float)

    def by_hand():
        norm = np.sqrt(1.6 * R.sum(0).max() * R.sum(1).mean())
        tau, x = 1 / (3 * norm), np.zeros((n, n))
        sigma, q, p, ahead = 0.5 / (tau * norm**2), 0 * y, grad(x), x
        while True:
            q, p = (q + sigma * (R @ ahead.ravel() - y)) / (1 + sigma), ball(p + grad(ahead) / (16 * tau), weight)
            new = np.maximum(x - tau * ((R.T @ q).reshape(n, n) + grad_t(p)), 0)
            ahead, x = 2 * new - x, new
            yield (x,)

    def objective(x):
        x = np.maximum(x, 0)
        return 0.5 * ((R @ x.ravel() - y) ** 2).sum() + weight * lengths(grad(x)).sum()

    def for_pyproximal():
        import pylops
        import pyproximal

        norm = np.sqrt(1.6 * R.sum(0).max() * R.sum(1).mean())
        scale = norm / np.sqrt(8)  # One dual step serves both blocks, so they get the same norm.
        K = pylops.VStack([pylops.aslinearoperator(A), scale * pylops.Gradient((n, n), edge=False, kind="forward")])
        g = pyproximal.VStack([pyproximal.L2(b=y), pyproximal.L21(2, weight / scale)], nn=[y.size, 2 * n * n])
        return pyproximal.Box(lower=0), g, K, np.zeros(n * n), 1 / (3 * norm), 1.5 / norm

    problem = co.Problem(0.5 * co.sum_squares(A @ co.vec(x) - y) + weight * co.l21(co.gradient(x)))
    return Case(problem, [x], objective, by_hand, for_pyproximal)


def microscopy(n=64, weight=0.02, cells=25, seed=0):
    """A volume of photon counts, deconvolved."""
    rng, grid, truth = np.random.default_rng(seed), np.mgrid[:n, :n, :n], np.zeros((n, n, n))
    for _ in range(cells):
        truth[((grid - rng.uniform(8, n - 8, (3, 1, 1, 1))) ** 2).sum(0) < rng.uniform(3, 7) ** 2] = rng.uniform(
            30, 100
        )
    kernel = np.exp(-0.5 * ((np.mgrid[-6:7, -4:5, -4:5] / np.reshape([2.5, 1.3, 1.3], (3, 1, 1, 1))) ** 2).sum(0))
    kernel /= kernel.sum()
    H, x = spectrum(kernel, truth.shape), co.Variable(truth.shape, nonneg=True)
    counts = rng.poisson(np.maximum(filtered(H, truth), 0) + 2).astype(float)

    def by_hand(tau=30.0):
        x = ahead = np.maximum(counts - 2, 0)
        q, p, sigma = 0 * x, 0 * grad(x), 0.5 / tau
        while True:
            v = q + sigma * (filtered(H, ahead) + 2)
            q, p = (1 + v - np.sqrt((v - 1) ** 2 + 4 * sigma * counts)) / 2, ball(p + sigma / 12 * grad(ahead), weight)
            new = np.maximum(x - tau * (filtered(H.conj(), q) + grad_t(p)), 0)
            ahead, x = 2 * new - x, new
            yield (x,)

    def objective(x):
        x = np.maximum(x, 0)
        return special.kl_div(counts, filtered(H, x) + 2).sum() + weight * lengths(grad(x)).sum()

    problem = co.Problem(
        co.sum(co.kl_div(counts, co.convolve(kernel, x, mode="wrap") + 2)) + weight * co.l21(co.gradient(x))
    )
    return Case(problem, [x], objective, by_hand)


def generalised_variation(n=256, picture="camera", first=0.08, second=0.16, seed=0):
    """Second-order TGV denoising."""
    y, h = photo(n, picture) + 0.1 * np.random.default_rng(seed).standard_normal((n, n)), np.sqrt(0.5)
    x, w = co.Variable((n, n)), co.Variable((2, n, n))

    def strain(w, gradient=grad, stack=np.stack):
        a, b = gradient(w[0]), gradient(w[1])
        return stack([a[0], b[1], h * (a[1] + b[0])])

    def by_hand(tau=0.02):
        x, w, p, q, sigma = y, 0 * grad(y), 0 * grad(y), np.zeros((3, n, n)), 1 / (12 * tau)
        x_ahead, w_ahead = x, w
        while True:
            p, q = ball(p + sigma * (grad(x_ahead) - w_ahead), first), ball(q + sigma * strain(w_ahead), second)
            x_new = (x - tau * grad_t(p) + tau * y) / (1 + tau)
            w_new = w + tau * (p - np.stack([grad_t(np.stack([q[0], h * q[2]])), grad_t(np.stack([h * q[2], q[1]]))]))
            x_ahead, w_ahead, x, w = 2 * x_new - x, 2 * w_new - w, x_new, w_new
            yield x, w

    def objective(x, w):
        return 0.5 * ((x - y) ** 2).sum() + first * lengths(grad(x) - w).sum() + second * lengths(strain(w)).sum()

    cost = (
        0.5 * co.sum_squares(x - y)
        + first * co.l21(co.gradient(x) - w)
        + second * co.l21(strain(w, co.gradient, co.stack))
    )
    return Case(co.Problem(cost), [x, w], objective, by_hand)


def inpainting(n=512, picture="astronaut", share=0.3, seed=0):
    """A colour picture from some of its pixels, as a CVXPY user writes it."""
    truth, known = photo(n, picture).transpose(2, 0, 1), np.random.default_rng(seed).random((n, n)) < share
    U, inner = [co.Variable((n, n)) for _ in range(3)], np.pad(np.ones((n - 1, n - 1)), (0, 1))

    def by_hand(tau=0.02):
        x = ahead = np.where(known, truth, 0.5)
        p = 0 * grad(x, (1, 2))
        while True:
            p = ball(p + inner * grad(ahead, (1, 2)) / (8 * tau), 1, (0, 1))
            new = np.where(known, truth, x - tau * grad_t(p, (1, 2)))
            ahead, x = 2 * new - x, new
            yield x

    def objective(*channels):
        return lengths(inner * grad(np.where(known, truth, np.stack(channels)), (1, 2)), (0, 1)).sum()

    def for_pyproximal(tau=0.02):
        import pylops
        import pyproximal

        steps = [pylops.FirstDerivative(truth.shape, axis, kind="forward") for axis in (1, 2)]
        K = pylops.Diagonal(np.tile(inner.ravel(), 6)) @ pylops.VStack(steps)
        fixed = pyproximal.Box(np.where(known, truth, -np.inf).ravel(), np.where(known, truth, np.inf).ravel())
        return fixed, pyproximal.L21(6), K, np.where(known, truth, 0.5).ravel(), tau, 1 / (8 * tau)

    kept = [co.multiply(known, u) == known * channel for u, channel in zip(U, truth, strict=True)]
    return Case(co.Problem(co.tv(*U), kept), U, objective, by_hand, for_pyproximal)


def super_resolution(n=256, picture="camera", weight=0.001, seed=0):
    """Twice the resolution, from a blurred picture."""
    bell = np.exp(-(np.arange(-3, 4) ** 2) / 2)
    kernel, x = np.outer(bell, bell) / bell.sum() ** 2, co.Variable((n, n))
    H = spectrum(kernel, (n, n))
    y = filtered(H, photo(n, picture))[::2, ::2] + 0.01 * np.random.default_rng(seed).standard_normal((n // 2, n // 2))

    def by_hand(tau=5.0):
        x, p, spread = np.kron(y, np.ones((2, 2))), np.zeros((2, n, n)), np.zeros((n, n))
        while True:
            spread[::2, ::2] = filtered(H, x)[::2, ::2] - y
            new = x - tau * (filtered(H.conj(), spread) + grad_t(p))
            p, x = ball(p + (1 / tau - 0.13) / 8 * grad(2 * new - x), weight), new
            yield (x,)

    def objective(x):
        return 0.5 * ((filtered(H, x)[::2, ::2] - y) ** 2).sum() + weight * lengths(grad(x)).sum()

    problem = co.Problem(
        0.5 * co.sum_squares(co.convolve(kernel, x, mode="wrap")[::2, ::2] - y) + weight * co.l21(co.gradient(x))
    )
    return Case(problem, [x], objective, by_hand)


MODELS = {
    build.__name__: build
    for build in (mri, tomography, microscopy, generalised_variation, inpainting, super_resolution)
}
