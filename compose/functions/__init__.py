"""Closed convex functions of one flat vector."""

from compose.functions.base import Function, Prox
from compose.functions.epigraph import Epigraph, Sublevel
from compose.functions.groups import GroupNorm
from compose.functions.merged import Merged, merge
from compose.functions.sets import AffineSet, Box, BoxedHyperplane, PSDCone
from compose.functions.variation import TotalVariation
from compose.functions.weighted import WeightedSum

__all__ = [
    "AffineSet",
    "Box",
    "BoxedHyperplane",
    "Epigraph",
    "Function",
    "GroupNorm",
    "Merged",
    "PSDCone",
    "Prox",
    "Sublevel",
    "TotalVariation",
    "WeightedSum",
    "merge",
]
