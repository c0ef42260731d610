"""Four more reconstructions, with other pictures and weights. They are held out: tune nothing on them."""

import numpy as np
import pywt
import scipy.sparse as sp
from scipy import fft

import compose as co
from benchmarks.imaging.parts import Case, ball, filtered, grad, grad_t, lengths, photo, shrink, spectrum


def wavelet_sensing(n=256, picture="moon", share=0.25, weight=0.0005, levels=3, seed=1):
    """Compressed sensing: scattered Fourier samples of a real picture that is sparse in Daubechies' wavelets."""
    rng, x = np.random.default_rng(seed), co.Variable((n, n))
    radius = np.hypot(*np.meshgrid(fft.fftfreq(n), fft.fftfreq(n)))
    mask = rng.random((n, n)) < share * 0.3 / np.maximum(radius, 0.01)
    y = mask * (fft.fft2(photo(n, picture), norm="ortho") + 0.001 * rng.standard_normal((n, n, 2)) @ [1, 1j])

    def analysis(x):
        return pywt.coeffs_to_array(pywt.wavedec2(x, "db2", "periodization", levels))

    def by_hand():
        x = ahead = fft.ifft2(y, norm="ortho").real
        t = 1.0
        while True:
            w, bands = analysis(ahead - fft.ifft2(mask * fft.fft2(ahead, norm="ortho") - y, norm="ortho").real)
            new = pywt.waverec2(pywt.array_to_coeffs(shrink(w, weight), bands, "wavedec2"), "db2", "periodization")
            t, last = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
            ahead, x = new + (last - 1) / t * (new - x), new
            yield (x,)

    def objective(x):
        return 0.5 * (abs(mask * fft.fft2(x, norm="ortho") - y) ** 2).sum() + weight * abs(analysis(x)[0]).sum()

    fit = co.sum_squares(co.fft(x)[mask] - y[mask])
    return Case(co.Problem(0.5 * fit + weight * co.l1(co.wavelet(x, "db2", levels))), [x], objective, by_hand)


def strip_projector(n, angles):
    """The matrix of `co.radon`: each pixel's shadow is shared between the two bins that it covers."""
    (down, across), bins = (np.mgrid[:n, :n] - n // 2).reshape(2, -1), int(np.ceil(np.sqrt(2) * n))
    rows, shares = [], []
    for view, angle in enumerate(np.radians(angles)):
        width = max(abs(np.cos(angle)), abs(np.sin(angle)))
        left = across * np.cos(angle) - down * np.sin(angle) + bins // 2 + (1 - width) / 2
        first = np.floor(left).astype(int)
        share = np.minimum((first + 1 - left) / width, 1)
        for at, part in ((first, share), (first + 1, 1 - share)):
            rows.append(np.clip(at, 0, bins - 1) * len(angles) + view)
            shares.append(part * ((at >= 0) & (at < bins)))
    places = np.concatenate(rows), np.tile(np.arange(n * n), len(rows))
    return sp.csr_array((np.concatenate(shares), places), (bins * len(angles), n * n))


def limited_angle(n=128, views=48, picture="coins", weight=1.0, seed=1):
    """Tomography over 140 degrees through `co.radon`, with weighted rays and densities between 0 and 1."""
    angles, rng = np.linspace(0, 140, views), np.random.default_rng(seed)
    R, x = strip_projector(n, angles), co.Variable((n, n), bounds=(0, 1))
    clean = R @ photo(n, picture).ravel()
    trust = np.exp(-clean / clean.max())
    y = clean + 0.2 * rng.standard_normal(clean.size) / trust

    def by_hand(tau=0.002):
        x = ahead = np.zeros((n, n))
        q, p, sigma = 0 * y, grad(x), 0.5 / (tau * R.sum(0).max() * R.sum(1).max())
        while True:
            q = (q + sigma * (R @ ahead.ravel() - y)) / (1 + sigma / trust**2)
            p = ball(p + grad(ahead) / (16 * tau), weight)
            new = np.clip(x - tau * ((R.T @ q).reshape(n, n) + grad_t(p)), 0, 1)
            ahead, x = 2 * new - x, new
            yield (x,)

    def objective(x):
        x = np.clip(x, 0, 1)
        return 0.5 * ((trust * (R @ x.ravel() - y)) ** 2).sum() + weight * lengths(grad(x)).sum()

    fit = co.sum_squares(co.multiply(trust, co.vec(co.radon(x, angles)) - y))
    return Case(co.Problem(0.5 * fit + weight * co.l21(co.gradient(x))), [x], objective, by_hand)


def impulse_noise(n=384, picture="brick", share=0.25, weight=0.7, seed=1):
    """TV-L1 denoising of salt and pepper."""
    rng, x = np.random.default_rng(seed), co.Variable((n, n))
    y = np.where(rng.random((n, n)) < share, rng.integers(0, 2, (n, n)), photo(n, picture))

    def by_hand(tau=0.02):
        x, ahead, p = y, y, 0 * grad(y)
        while True:
            p = ball(p + grad(ahead) / (8 * tau), weight)
            new = y + shrink(x - tau * grad_t(p) - y, tau)
            ahead, x = 2 * new - x, new
            yield (x,)

    def objective(x):
        return abs(x - y).sum() + weight * lengths(grad(x)).sum()

    return Case(co.Problem(co.l1(x - y) + weight * co.l21(co.gradient(x))), [x], objective, by_hand)


def constrained_deblurring(n=192, picture="text", noise=0.01, seed=1):
    """The least total variation that explains a picture with motion blur to within its noise."""
    kernel, x = (np.eye(7) + 0.5 * np.eye(7, k=1)) / 10, co.Variable((n, n))
    H, radius = spectrum(kernel, (n, n)), noise * n
    y = filtered(H, photo(n, picture)) + noise * np.random.default_rng(seed).standard_normal((n, n))

    def by_hand(tau=0.003):
        x, ahead, q, p, sigma = y, y, 0 * y, 0 * grad(y), 0.5 / tau
        while True:
            v = q + sigma * (filtered(H, ahead) - y)
            q, p = v - ball(v, sigma * radius, None), ball(p + sigma / 8 * grad(ahead), 1)
            new = x - tau * (filtered(H.conj(), q) + grad_t(p))
            ahead, x = 2 * new - x, new
            yield (x,)

    inside = filtered(H.conj() / (abs(H) ** 2 + 0.01), y)
    anchor = filtered(H, inside) - y
    assert np.linalg.norm(anchor) < radius

    def objective(x):
        """At the last feasible point on the way from `inside` to x."""
        step = filtered(H, x) - y - anchor
        a, b, c = (step**2).sum(), (step * anchor).sum(), (anchor**2).sum() - radius**2
        return lengths(grad(inside + min(1, (np.sqrt(b * b - a * c) - b) / a) * (x - inside))).sum()

    fits = co.norm2(co.vec(co.convolve(kernel, x, mode="wrap") - y)) <= radius
    return Case(co.Problem(co.l21(co.gradient(x)), [fits]), [x], objective, by_hand)


MODELS = {build.__name__: build for build in (wavelet_sensing, limited_angle, impulse_noise, constrained_deblurring)}
