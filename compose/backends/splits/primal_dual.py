"""The saddle problem min_x max_y h(x) + g(x) + <y, Mx + offset> - P*(y)."""

from collections.abc import Sequence

from compose.arrays import Array, Weights
from compose.backends.base import Estimate
from compose.backends.splits.parts import ProxPart, SmoothPart, assemble
from compose.backends.splits.stack import ProxStack, lipschitz_split
from compose.canonical.form import Form, Point
from compose.operators import CALL_COST


class Saddle:
    """h is `smooth`, g is `primal` and P is `split`."""

    def __init__(
        self, form: Form, smooth: Sequence[int], primal: Sequence[int] = (), accuracy: float | None = None
    ) -> None:
        self.form, self._accuracy = form, accuracy
        self.smooth = SmoothPart(form, smooth)
        self.primal = ProxPart(form, primal, accuracy)
        self.split = ProxStack(form, sorted({*range(len(form.terms))} - {*smooth, *primal}), accuracy)

    @classmethod
    def stacked(cls, form: Form) -> "Saddle":
        """Pong's problem h(z) + P(Mz - b), with every term that has no Lipschitz gradient in P."""
        return cls(form, lipschitz_split(form)[0])

    def for_one_run(self) -> "Saddle":
        """A copy whose iterative proxes have no state yet."""
        return Saddle(self.form, self.smooth.indices, self.primal.indices, self._accuracy)

    def estimate(self, passes: int, iterations: float) -> Estimate:
        """For a method that applies every operator and its adjoint `passes` times an iteration."""
        products = self.smooth.operator_cost + self.split.operator_cost
        proxes = self.smooth.gradient_cost + self.primal.prox_cost + self.split.prox_cost
        sweeps = 30.0 * (self.form.size + self.split.size) + 20 * CALL_COST
        return Estimate(30 * products + 100 * CALL_COST, passes * (products + sweeps) + proxes, iterations)

    def settled_point(self, z: Array, y: Array, dual_input: Array, step: float, tol: float) -> Point:
        """The point of a method that has no primal prox, where y = prox_conjugate(dual_input, step)."""
        return assemble(self.form, self.split.settled(z, dual_input, step, tol), self.split.duals(y))

    def point(self, x: Array, forward: Array, step: Weights, y: Array) -> Point:
        """The point of a method with x = primal.prox(forward, step)."""
        return assemble(self.form, x, self.primal.duals((forward - x) / step), self.split.duals(y))
