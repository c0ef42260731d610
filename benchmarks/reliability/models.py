"""Random convex models from all the atoms, maps and constraints, against CVXPY with Clarabel.

python -m benchmarks.reliability.models [count [first seed]]
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
import scipy.sparse as sp

import compose as co
from benchmarks.reliability.twin import clarabel, twin


class Author:
    """Writes the same model in either library. It is strictly feasible at the variables' first values."""

    def __init__(self, library, seed):
        self.lib, self.rng = library, np.random.default_rng(seed)
        attribute = self.pick([{}, {}, {"nonneg": True}, {"bounds": [-1.0, 2.0]}])
        self.x, self.Y = library.Variable(6, **attribute), library.Variable((3, 4))
        self.S = library.Variable((3, 3), **self.pick([{"symmetric": True}, {"PSD": True}]))
        self.x.value, self.Y.value, self.S.value = self.rng.uniform(0.2, 1, 6), self.normal(3, 4), np.eye(3)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def call(self, *makers):
        return self.pick(makers)()

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def vector(self):
        lib, x, Y = self.lib, self.x, self.Y
        v = self.call(
            lambda: x,
            lambda: x,
            lambda: self.normal(7, 6) @ x,
            lambda: self.normal(4, 6) @ x + Y[0],
            lambda: sp.csr_array(self.normal(8, 6) * (self.rng.random((8, 6)) < 0.4) + np.eye(8, 6)) @ x,
            lambda: lib.diff(x, self.pick([1, 2])),
            lambda: lib.cumsum(x),
            lambda: lib.multiply(self.normal(6), x[::-1]),
            lambda: lib.convolve(self.normal(3), x, self.pick(["full", "same", "valid", "wrap", "reflect"])),
            lambda: lib.dct(x),
            lambda: lib.real(lib.fft(x)) + lib.imag(lib.fft(x)),
            lambda: lib.hstack([x[:3], lib.sum(Y, axis=1)]),
            lambda: lib.vec(Y),
            lambda: lib.mean(Y, axis=0) - x[1:5],
            lambda: lib.diag(self.S) + Y @ self.normal(4),
        )
        return v - self.normal(v.size) if self.rng.random() < 0.6 else v

    def matrix(self):
        lib, Y = self.lib, self.Y
        M = self.call(
            lambda: Y,
            lambda: Y.T,
            lambda: self.normal(4, 3) @ Y,
            lambda: Y @ self.normal(4, 3) + self.S,
            lambda: lib.reshape(self.x, (2, 3)),
            lambda: lib.vstack([Y, lib.reshape(self.x[:4], (1, 4))]),
            lambda: lib.hankel(Y, 2, 3),
            lambda: lib.gradient(Y)[0] + lib.gradient(Y)[1],
        )
        return M - self.normal(*M.shape) if self.rng.random() < 0.6 else M

    def symmetric(self):
        return self.call(lambda: self.S, lambda: self.S + self.lib.diag(self.x[:3]))

    def positive(self):
        v = self.vector()
        return v + np.maximum(0.5 - v.value, 0)

    def convex_entries(self, depth):
        """A convex, nonnegative vector."""
        lib = self.lib
        if depth > 1:
            v = self.convex_entries(depth - 1)
            return self.call(
                lambda: lib.pos(v - 0.5),
                lambda: lib.square(v / (1 + v.value.max())),
                lambda: lib.huber(v, 0.7),
                lambda: lib.softplus(v - 1),
                lambda: lib.exp(v / (1 + v.value.max())),
                lambda: lib.maximum(v, self.normal(v.size, 6) @ self.x),
                lambda: lib.inv_pos(lib.sqrt(self.positive())),
                lambda: v + self.rng.random((v.size, v.size)) @ v,
            )
        return self.call(
            lambda: lib.abs(self.vector()),
            lambda: lib.pos(self.vector()),
            lambda: lib.neg(self.vector()),
            lambda: self.vector() ** 2,
            lambda: lib.huber(self.vector(), 0.5),
            lambda: lib.softplus(self.vector()),
            lambda: lib.exp(0.3 * self.vector()),
            lambda: lib.inv_pos(self.positive()),
            lambda: lib.kl_div(v := self.positive(), self.rng.uniform(0.5, 2, v.size)),
            lambda: lib.kl_div(v := self.positive(), v[::-1] + 0.3),
            lambda: lib.norm(self.matrix(), 2, axis=self.pick([0, 1])),
            lambda: lib.abs(lib.fft(self.x) - 1j * self.normal(6)),
        )

    def convex(self, depth):
        """A convex scalar with atoms nested `depth` deep."""
        lib = self.lib
        if depth > 1:
            v = self.convex_entries(depth - 1)
            return self.call(
                lambda: self.rng.uniform(0.2, 2, v.size) @ v,
                lambda: lib.max(v),
                lambda: lib.norm2(v),
                lambda: lib.sum_squares(v) / (1 + v.value.sum()),
                lambda: lib.log_sum_exp(v),
                lambda: lib.logistic(v),
                lambda: lib.sum_largest(v, 2),
                lambda: lib.maximum(self.convex(depth - 1), lib.mean(v)),
                lambda: -lib.min(lib.log(self.positive())),
                lambda: -lib.sum(lib.sqrt(lib.minimum(self.positive(), 1.5))),
            )
        return self.call(
            lambda: lib.sum(self.convex_entries(1)),
            lambda: lib.sum(self.convex_entries(1)),
            lambda: lib.sum_squares(self.vector()),
            lambda: lib.quad_form(v := self.vector(), (R := self.normal(v.size, 4)) @ R.T),
            lambda: lib.logistic(self.vector()),
            lambda: lib.log_sum_exp(self.vector()),
            lambda: lib.l1(self.vector()),
            lambda: lib.norm2(self.vector()),
            lambda: lib.norm_inf(self.vector()),
            lambda: lib.norm(self.matrix(), self.pick([1, 2, "fro", "inf"])),
            lambda: lib.max(self.vector()),
            lambda: -lib.min(self.vector()),
            lambda: lib.sum_largest(self.vector(), 2),
            lambda: lib.hinge(self.vector()),
            lambda: lib.quantile_loss(self.vector(), 0.3),
            lambda: lib.l21(self.matrix(), axis=self.pick([0, 1])),
            lambda: lib.group_l1(self.x - self.normal(6), [[0, 1, 2], [3], [4, 5]]),
            lambda: lib.sorted_l1(v := self.vector(), np.linspace(2, 0.5, v.size)),
            lambda: lib.tv(self.call(self.vector, self.matrix)),
            lambda: lib.nuclear_norm(self.matrix()),
            lambda: lib.sigma_max(self.matrix()),
            lambda: lib.lambda_max(self.symmetric()),
            lambda: lib.trace(self.S) - lib.log_det(self.symmetric()),
            lambda: -lib.sum(lib.log(self.positive())),
            lambda: -lib.sum(lib.entr(self.positive())),
            lambda: -lib.sum(lib.sqrt(self.positive())),
        )

    def constraint(self):
        def below(e):
            return e <= e.value + self.rng.uniform(0.05, 0.5, e.shape)

        def through(e):
            return e == e.value

        return self.call(
            lambda: below(self.vector()),
            lambda: below(self.convex(1)),
            lambda: below(self.convex(2)),
            lambda: below(self.convex(1) - self.normal(6) @ self.x),
            lambda: below(self.convex_entries(1)),
            lambda: through(self.normal(2, 6) @ self.x + self.Y[0, :2]),
            lambda: through(self.lib.sum(self.x)),
            lambda: self.symmetric() >> 0.5 * np.eye(3),
        )

    def problem(self):
        lib = self.lib
        terms = [self.convex(2), *(self.convex(self.pick([1, 1, 2, 3])) for _ in range(self.rng.integers(3)))]
        cost = sum(self.rng.uniform(0.3, 2) * term for term in terms)
        constraints = [self.constraint() for _ in range(self.rng.integers(4))]
        variables = (self.x, self.Y, self.S)
        self.strongly_convex = self.rng.random() < 0.5
        for variable in variables:
            offset = lib.vec(variable) - 2 * self.normal(variable.size)
            if self.strongly_convex:
                cost = cost + 0.5 * lib.sum_squares(offset)
            else:
                constraints.append(self.pick([lib.norm2, lib.norm_inf])(offset) <= np.linalg.norm(offset.value) + 1)
        for variable in variables:
            variable.value = None
        return lib.Problem(lib.Minimize(cost) if self.rng.random() < 0.8 else lib.Maximize(-cost), constraints)


def _duals(problem):
    return np.concatenate([np.zeros(0), *(np.ravel(constraint.dual_value) for constraint in problem.constraints)])


def _duals_are_unique(reference):
    """Two unrelated solvers meet at the same duals only if these are unique."""
    first = _duals(reference)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference.solve(solver="SCS", eps=1e-8, max_iters=20_000)
    return reference.status == "optimal" and np.allclose(first, _duals(reference), atol=1e-4 * (1 + abs(first).max()))


def verdict(seed, **options):
    """Either "agrees", or "no reference" where Clarabel fails, or what differs."""
    problem, reference = Author(co, seed).problem(), Author(twin, seed).problem()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve(**options)
    if clarabel(reference) in ("infeasible", "unbounded"):
        return "agrees" if problem.status == reference.status else f"status {problem.status} for {reference.status}"
    if reference.status != "optimal":
        return "no reference"
    if problem.status != "optimal":
        return f"status {problem.status}"
    if abs(problem.value - reference.value) > 1e-5 * abs(reference.value) + 1e-7:
        return f"value {problem.value} against {reference.value}"
    bound = problem.result.lower_bound
    if bound is not None and bound > reference.value + 1e-7 * (1 + abs(reference.value)):
        return f"lower bound {bound} above {reference.value}"
    if max((np.max(constraint.violation()) for constraint in problem.constraints), default=0) > 1e-4:
        return "a constraint is violated"
    ours, theirs = _duals(problem), _duals(reference)
    if not np.allclose(ours, theirs, atol=5e-3 * (1 + abs(theirs).max(initial=0))) and _duals_are_unique(reference):
        return f"duals differ by {abs(ours - theirs).max():.2g}"
    return "agrees"


def main(count=500, first=0):
    tally = Counter()
    for seed in range(first, first + count):
        started = time.process_time()
        found = verdict(seed)
        tally[found.split()[0]] += 1
        if found != "agrees" or time.process_time() - started > 3:
            print(f"seed {seed}: {found} ({time.process_time() - started:.1f} s)", flush=True)
    print(f"{tally['agrees']} of {count} agree; Clarabel gave no reference for {tally['no']}")
    return int(not tally["agrees"] or tally["agrees"] + tally["no"] < count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
