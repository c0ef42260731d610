"""The vector arithmetic of a predictor-corrector step. Each slack pairs with a multiplier."""

from compose.arrays import Array
from compose.kernels.entrywise import Entrywise, each, number, peak, summed


@Entrywise
def move_from(move: Array, step: float, start: Array) -> None:
    """Overwrite the move by the point that it leads to."""
    for i in each(move.size):
        move[i] = start[i] + step * move[i]


@Entrywise
def floored_sizes(out: Array, v: Array, floor: float, shares: Array) -> None:
    for i in each(out.size):
        out[i] = abs(v[i]) + floor * shares[i]


@Entrywise
def add_scaled(total: Array, offset: Array, sign: float, factors: Array, v: Array) -> None:
    for i in each(total.size):
        total[i] += offset[i] + sign * factors[i] * v[i]


@Entrywise
def absolute_sum(v: Array) -> float:
    total = 0.0
    for i in each(v.size):
        total += summed(abs(v[i]))
    return total


@Entrywise
def weighted_size(weights: Array, v: Array) -> float:
    total = 0.0
    for i in each(v.size):
        total += summed(weights[i] * abs(v[i]))
    return total


@Entrywise
def weighted_residual(weights: Array, right: Array, image: Array, sign: float, factors: Array, v: Array) -> float:
    total = 0.0
    for i in each(v.size):
        total += summed(weights[i] * abs(right[i] - (image[i] + sign * factors[i] * v[i])))
    return total


@Entrywise
def quadratic_value(v: Array, linear: Array, factors: Array) -> float:
    total = 0.0
    for i in each(v.size):
        total += summed(v[i] * (linear[i] + 0.5 * factors[i] * v[i]))
    return total


@Entrywise
def predict(moves: Array, slacks: Array, multipliers: Array) -> tuple[float, float, float, float]:
    """The steepest relative fall and rise, and the sums of the gap's terms of first and second order in the moves.

    The predictor changes each multiplier by -1 - share, relatively. The moves are overwritten by those terms' sum.
    """
    fall, rise, linear, square = 0, 0, 0.0, 0.0
    for i in each(moves.size):
        share, first = moves[i] / slacks[i], moves[i] * multipliers[i]
        second = first * share
        fall, rise = max(fall, peak(-share)), max(rise, peak(share))
        linear += summed(first)
        square += summed(second)
        moves[i] = first + second
    return number(fall), number(rise), linear, square


@Entrywise
def centring_terms(errors: Array, trust: float, target: float, slacks: Array) -> None:
    """Overwrite the second-order errors -Δs·Δλ by the centring terms (target - trust·Δs·Δλ)/s."""
    for i in each(errors.size):
        errors[i] = (trust * errors[i] + target) / slacks[i]


@Entrywise
def multiplier_steps(
    changes: Array, moves: Array, centring: Array, slacks: Array, multipliers: Array
) -> tuple[float, float]:
    """Write Δλ = centring - λ - λ·Δs/s, and give the steepest relative falls of a slack and of a multiplier."""
    dual = primal = 0
    for i in each(moves.size):
        share = moves[i] / slacks[i]
        changes[i] = change = centring[i] - multipliers[i] - multipliers[i] * share
        dual, primal = max(dual, peak(-share)), max(primal, peak(-change / multipliers[i]))
    return number(dual), number(primal)
