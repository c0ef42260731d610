"""Numerical atoms: convex functions of one row, applied to many rows at once."""

from compose.atoms.base import REGISTRY, ConvexAtom

__all__ = ["REGISTRY", "ConvexAtom"]
