"""Closed convex functions of one flat vector."""

from compose.functions.base import Function

__all__ = ["Function"]
