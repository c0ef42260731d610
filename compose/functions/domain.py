"""The indicator of a function's domain."""

from compose.arrays import Array, dot, length
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.base import Function
from compose.functions.box import ProjectedSet


class Domain(ProjectedSet):
    def __init__(self, function: Function) -> None:
        self.function, self.size = function, function.size
        self.name, self.has_graph = f"domain of {function.name}", function.has_graph

    def nearest(self, u: Array) -> Array:
        return self.function.nearest(u)

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        step = 1e4 * (length(u) or 1.0) / (length(y) or 1.0)
        # From a point inside, the way to the edge would be taken off the normal.
        far = self.nearest(u + step * y) + step * y
        touch = self.nearest(far)
        # Each side of a box has the entry itself as its normal, and no rounding need enter.
        normal = y * (far != touch) if self.function.separable else (far - touch) / step
        return normal, dot(normal, touch)

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        linear, quadratic = len(builder.linear), len(builder.quadratic)
        self.function.graph(builder, u)
        del builder.linear[linear:], builder.quadratic[quadratic:]


def domain_of(function: Function) -> Function:
    return function if function.indicator else Domain(function)
