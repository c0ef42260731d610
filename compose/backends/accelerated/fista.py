"""The accelerated proximal gradient loop of Beck and Teboulle, with the restart of O'Donoghue and Candès."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

from compose import budget
from compose.arrays import Array, Weights, dot

#: Images that are updated by increments are computed afresh once in this many iterations.
REFRESH_PERIOD = 40


class Momentum:
    """Nesterov's sequence of extrapolation weights, or with `linear` the simpler (k - 1)/(k + 2)."""

    def __init__(self, linear: bool = False) -> None:
        self._t, self._linear = 1.0, linear

    def next_weight(self, restart: bool) -> float:
        """After a `restart` the plain, proven step comes next."""
        previous = 1.0 if restart else self._t
        self._t = previous + 0.5 if self._linear else (1 + math.sqrt(1 + 4 * previous**2)) / 2
        return (previous - 1) / self._t

    def coming_weight(self, restart: bool) -> float:
        """What `next_weight` would give."""
        return copy.copy(self).next_weight(restart)


@dataclass(slots=True)
class ProximalStep:
    """x = prox(forward, step), where `forward` is a gradient step from the extrapolated point."""

    x: Array
    forward: Array
    step: Weights
    #: Affine functions of x, such as Ax. They are extrapolated with it, which saves their products.
    images: Sequence[Array] = ()
    #: The move to x, in the metric of the steps. The loop restarts when it opposes the momentum; without it, never.
    move: Array | None = None


def fista(
    descend: Callable[[Array, Sequence[Array]], ProximalStep | None],
    x: Array,
    images: Sequence[Array] = (),
    momentum: Momentum | None = None,
    refresh: Callable[[Array], Sequence[Array]] | None = None,
) -> Iterator[ProximalStep]:
    """`descend` takes one proximal gradient step from a point with its images. `refresh` computes a point's images."""
    momentum, base, base_images = momentum or Momentum(), x, images
    for k in count(1):
        budget.check()
        if (new := descend(base, base_images)) is None:
            return
        yield new
        advance = new.x - x
        weight = momentum.next_weight(restart=new.move is not None and dot(new.move, advance) < 0)
        base = new.x + weight * advance
        base_images = [u + weight * (u - old) for u, old in zip(new.images, images, strict=True)]
        x, images = new.x, new.images
        if refresh and k % REFRESH_PERIOD == 0:
            images, base_images = refresh(x), refresh(base)
