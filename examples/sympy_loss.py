"""Robust regression with a loss written as a formula. SymPy derives what the solver needs."""

import numpy as np
import sympy

import compose as co

rng = np.random.default_rng(0)
A, truth = rng.standard_normal((300, 10)), rng.standard_normal(10)
b = A @ truth + 0.1 * rng.standard_normal(300) + 30 * (rng.random(300) < 0.1)

t = sympy.Symbol("t", real=True)
pseudo_huber = co.symbolic_atom(sympy.sqrt(1 + t**2) - 1, t, name="pseudo_huber")

x = co.Variable(10, name="x")
problem = co.Problem(co.sum(pseudo_huber(A @ x - b)))
problem.solve()
print(problem.explain())

robust, plain = (np.linalg.norm(each - truth) for each in (x.value, np.linalg.lstsq(A, b)[0]))
print(f"\nerror {robust:.3f}, where least squares has {plain:.3f}")
