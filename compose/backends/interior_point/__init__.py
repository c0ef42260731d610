"""Primal-dual interior point methods: one for piecewise linear-quadratic models, one for any cones."""

from compose.backends.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
