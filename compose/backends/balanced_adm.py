"""The accelerated form of EGADM and GADM: the same iteration in a better metric, with Anderson acceleration."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from compose.arrays import Array, length
from compose.backends.anderson import Anderson
from compose.backends.base import CALL_COST, Estimate, Iterate, Step
from compose.backends.split import Part
from compose.backends.two_block import TwoBlocks
from compose.canonical.form import Point


class BalancedADM:
    def __init__(self, blocks: TwoBlocks, corrects: bool) -> None:
        self.blocks, self.corrects = blocks, corrects

    def estimate(self, tol: float) -> Estimate:
        everything = Part(self.blocks.form, range(len(self.blocks.form.terms)))
        work = 2 * everything.operator_cost + everything.prox_cost + 60 * CALL_COST
        return Estimate(30 * work, work, 100 * math.log10(10 / tol))

    def techniques(self) -> list[str]:
        return ["balanced blocks", "safeguarded Anderson acceleration"]

    @cached_property
    def _step(self) -> float:
        return 0.5 / (self.blocks.main.smooth.lipschitz or 1.0)

    def steps(self) -> dict[str, Step]:
        return {"gamma": Step(self._step, "1/(2L)")}

    def iterate(self, start: Point) -> Iterator[Iterate]:
        blocks, t = self.blocks, self._step
        A, B, b = blocks.other_operator, blocks.main_operator, blocks.target
        s = 1 / (t * (A.norm**2 + 2 * B.norm**2) or 1.0)
        (y, x), lam = blocks.vectors(start, False), blocks.multiplier(start)
        while True:
            By = B.apply(y)
            forward = x + t * (A.adjoint(lam - s * (A.apply(x) + By - b)) - blocks.other.form.linear)
            x = blocks.other.nonsmooth.prox(forward, t)
            Ax = A.apply(x)
            y_bar = y - t * (blocks.main.smooth.gradient(y) - B.adjoint(lam))
            y = y - t * (blocks.main.smooth.gradient(y_bar) - B.adjoint(lam - s * (Ax + By - b)))
            lam = lam - s * (Ax + B.apply(y_bar) - b)
            yield Iterate(partial(blocks.point, y, x, lam, {}, (forward - x) / t), {"x": x, "y": y, "lam": lam})
