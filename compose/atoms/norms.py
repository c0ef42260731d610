"""Norms of a row."""

from collections.abc import Hashable

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import register
from compose.atoms.cones import ConeBuilder, Forms, concatenate
from compose.atoms.expansions import Expansion, along_rays, by_rank, fixed_where
from compose.atoms.roots import TINY, row_lengths, solve_increasing
from compose.atoms.sublinear import Norm, project_simplex, quotients, row_numbers, water_levels
from compose.errors import DataError
from compose.kernels.rows import measure_rows, split_rows

#: From this many entries, in rows no wider than this, a compiled loop repays the wait for Numba.
FUSED_SIZE, FUSED_WIDTH = 1 << 15, 16


def magnitude_bounds(builder: ConeBuilder, U: Forms, width: int) -> Forms:
    """New unknowns above |U|: one for each entry, or with `width` 1, for each row."""
    bounds = builder.variable(U.shape[0], width)
    builder.nonneg(concatenate([bounds - U, bounds + U]))
    return bounds


def project_l1_ball(V: Array, radii: Weights) -> Array:
    sizes = np.abs(V)
    return np.copysign(np.minimum(project_simplex(sizes, radii), sizes), V)


def _clip(V: Array, radii: Weights) -> Array:
    return np.minimum(np.maximum(V, -radii), radii)


@register
class Norm1(Norm):
    name = "norm1"
    latex = r"\left\|%s\right\|_1"
    formula = "Σ|uᵢ|"
    prox_formula = "soft threshold"
    polyhedral = takes_zero_weights = True

    def values(self, U: Array) -> Array:
        return np.abs(U).sum(axis=1)

    def dual_norms(self, Y: Array) -> Array:
        return np.abs(Y).max(axis=1)

    def subgradient(self, U: Array) -> Array:
        return np.sign(U)

    def prox(self, V: Array, steps: Weights) -> Array:
        return V - _clip(V, steps)

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return _clip(V, radii)

    def dual_interval(self) -> tuple[float, float]:
        return -1.0, 1.0

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        return project_l1_ball(V, levels[:, None])

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        multipliers = np.maximum(water_levels(np.abs(V), levels[:, None], 1.0), 0.0)
        return self.prox(V, multipliers), levels + multipliers[:, 0]

    def expansion(self, U: Array) -> Expansion:
        return fixed_where(U == 0)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        return magnitude_bounds(builder, U, U.shape[1]).sum(axis=1)


@register
class NormInf(Norm):
    name = "norm_inf"
    latex = r"\left\|%s\right\|_\infty"
    formula = "max |uᵢ|"
    prox_formula = "clip at a level found by sorting"
    polyhedral = takes_zero_weights = True
    entry_cost = 60.0

    def values(self, U: Array) -> Array:
        return np.abs(U).max(axis=1)

    def dual_norms(self, Y: Array) -> Array:
        return np.abs(Y).sum(axis=1)

    def subgradient(self, U: Array) -> Array:
        largest = np.abs(U) == self.values(U)[:, None]
        return quotients(np.sign(U) * largest, largest.sum(axis=1, keepdims=True))

    def prox(self, V: Array, steps: Weights) -> Array:
        return _clip(V, np.maximum(water_levels(np.abs(V), steps), 0.0))

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return project_l1_ball(V, radii)

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        return _clip(V, levels[:, None])

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        heights = np.maximum(water_levels(np.abs(V), -levels[:, None], 1.0), 0.0)
        return _clip(V, heights), heights[:, 0]

    def expansion(self, U: Array) -> Expansion:
        return by_rank(U, np.eye(1, U.shape[1])[0], absolute=True)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        return magnitude_bounds(builder, U, 1).reshape(-1)


def _is_fused(V: Array) -> bool:
    return V.size >= FUSED_SIZE and V.shape[1] <= FUSED_WIDTH


def ball_part(V: Array, radii: Weights, beyond: bool = False) -> Array:
    """The projection of each row on a Euclidean ball, or what lies `beyond` it, in the layout of `V`."""
    if _is_fused(V):
        out = np.empty_like(V)
        radius, each = (np.ravel(radii)[0], None) if np.size(radii) == 1 else (0.0, np.ravel(radii))
        split_rows(V, float(radius), each, beyond, out)
        return out
    within = radii / np.maximum(row_lengths(V)[:, None], np.maximum(radii, TINY))
    return V * (1.0 - within if beyond else within)


@register
class Norm2(Norm):
    name = "norm2"
    latex = r"\left\|%s\right\|_2"
    formula = "√(Σuᵢ²)"
    prox_formula = "max(1 - step/‖v‖, 0)·v"
    takes_zero_weights = True
    entry_cost = 6.0

    def values(self, U: Array) -> Array:
        if not _is_fused(U):
            return row_lengths(U)
        lengths = np.empty(len(U))
        measure_rows(U, lengths)
        return lengths

    def dual_norms(self, Y: Array) -> Array:
        return self.values(Y)

    def subgradient(self, U: Array) -> Array:
        return quotients(U, self.values(U)[:, None])

    def prox(self, V: Array, steps: Weights) -> Array:
        return ball_part(V, steps, beyond=True)

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return ball_part(V, radii)

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        return ball_part(V, levels[:, None])

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        heights = np.maximum(np.maximum((self.values(V) + levels) / 2, levels), 0.0)
        return ball_part(V, heights[:, None]), heights

    def expansion(self, U: Array) -> Expansion:
        return along_rays(U, np.ones(U.shape) / self.values(U)[:, None])

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(U.shape[0])
        self.bound(builder, U, bounds)
        return bounds

    def bound(self, builder: ConeBuilder, U: Forms, levels: Forms) -> None:
        builder.second_order(concatenate([levels.reshape(-1, 1), U], axis=1))


def _power_norms(U: Array, p: float) -> Array:
    sizes = np.abs(U)
    largest = sizes.max(axis=1)
    return largest * (quotients(sizes, largest[:, None]) ** p).sum(axis=1) ** (1 / p)


def _split_at_power_ball(V: Array, radii: Weights, q: float) -> tuple[Array, Array]:
    """The projection y on a ball of the q-norm, and v - y, each to full relative accuracy.

    For the unit ball |v| = |y| + λ|y|^(q-1). That is solved for log|y| inside a search for the λ with ‖y‖ = 1.
    """
    within, beyond = V.copy(), np.zeros_like(V)
    radii = np.broadcast_to(radii, (len(V), 1))
    outside = _power_norms(V, q) > radii[:, 0]
    point = outside & (radii[:, 0] <= 0)
    within[point], beyond[point] = 0.0, V[point]
    outside &= ~point
    if not outside.any():
        return within, beyond
    sizes, signed_radii = np.abs(V[outside]) / radii[outside], np.sign(V[outside]) * radii[outside]
    log_sizes = np.log(np.maximum(sizes, TINY))

    def balance(logs: Array, log_multipliers: Array, targets: Array) -> tuple[Array, Array, Array]:
        total = np.logaddexp(logs, log_multipliers + (q - 1) * logs)
        share = np.exp(logs - total)
        size = 1 + np.abs(targets) + (1 - share) * np.abs(log_multipliers)
        return total - targets, (q - 1) + (2 - q) * share, 4 * size

    def log_entries(log_multipliers: Array, targets: Array) -> Array:
        start = np.minimum(targets, (targets - log_multipliers) / (q - 1))
        return solve_increasing(balance, start - max(1.0, 1 / (q - 1)), start, start, log_multipliers, targets)

    def shortfall(log_multipliers: Array, rows: Array) -> tuple[Array, Array, Array]:
        logs = log_entries(log_multipliers[:, None], log_sizes[rows])
        top = logs.max(axis=1)
        powers = np.exp(q * (logs - top[:, None]))
        totals = powers.sum(axis=1)
        rest = np.minimum(np.exp(log_multipliers[:, None] + (q - 1) * logs - log_sizes[rows]), 1.0)
        slopes = (powers * rest / (1 + (q - 2) * rest)).sum(axis=1) / totals
        return -top - np.log(totals) / q, slopes, 8 * (1 + np.abs(top) + slopes * np.abs(log_multipliers))

    most = np.log(_power_norms(sizes, q / (q - 1)))[:, None]  # λ is the dual norm of v - y.
    log_multipliers = solve_increasing(shortfall, most - 50.0, most, most, row_numbers(sizes))
    logs = log_entries(log_multipliers, log_sizes)
    entries = np.exp(logs)
    rests = np.where(2 * entries < sizes, sizes - entries, np.exp(log_multipliers + (q - 1) * logs))
    within[outside] = signed_radii * entries / np.maximum(_power_norms(entries, q), 1.0)[:, None]
    beyond[outside] = signed_radii * rests
    return within, beyond


@register
class PNorm(Norm):
    name = "pnorm"
    formula = "(Σ|uᵢ|^p)^(1/p), for p > 1"
    prox_formula = "projection on the dual ball by Newton's method"
    entry_cost = 5000.0

    def __init__(self, p: float) -> None:
        if not 1 < p < np.inf:
            raise DataError(f"The exponent of a p-norm must be finite and above 1, but it is {p}.")
        self.p, self.q = float(p), p / (p - 1)
        self.latex = rf"\left\|%s\right\|_{{{p:g}}}"

    @property
    def parameters(self) -> Hashable:
        return self.p

    def values(self, U: Array) -> Array:
        return _power_norms(U, self.p)

    def dual_norms(self, Y: Array) -> Array:
        return _power_norms(Y, self.q)

    def subgradient(self, U: Array) -> Array:
        return np.sign(U) * quotients(np.abs(U), self.values(U)[:, None]) ** (self.p - 1)

    def prox(self, V: Array, steps: Weights) -> Array:
        return _split_at_power_ball(V, steps, self.q)[1]

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return _split_at_power_ball(V, radii, self.q)[0]

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        return _split_at_power_ball(V, levels[:, None], self.p)[0]

    def expansion(self, U: Array) -> Expansion:
        norms = self.values(U)[:, None]
        return along_rays(U, (self.p - 1) * np.abs(U / norms) ** (self.p - 2) / norms)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds, shares = builder.variable(U.shape[0]), builder.variable(*U.shape)
        builder.power(shares, bounds.reshape(-1, 1), U, 1 / self.p)
        builder.zero(shares.sum(axis=1) - bounds)
        return bounds
