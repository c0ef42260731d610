"""Recover a sparse complex signal from a quarter of its Fourier coefficients."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
n = 1024
truth = np.zeros(n, complex)
truth[rng.choice(n, 30, replace=False)] = rng.standard_normal(30) + 1j * rng.standard_normal(30)
frequencies = rng.choice(n, n // 4, replace=False)
measured = np.fft.fft(truth, norm="ortho")[frequencies]

x = co.Variable(n, complex=True)
problem = co.Problem(co.Minimize(co.l1(x)), [co.fft(x)[frequencies] == measured])
problem.solve()

error = np.linalg.norm(x.value - truth) / np.linalg.norm(truth)
print(f"{problem.status} by {problem.result.method}; relative error {error:.1e}")
