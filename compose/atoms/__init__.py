"""Numerical atoms: convex functions of one row, applied to many rows at once."""

from compose.atoms.base import REGISTRY, ConvexAtom
from compose.atoms.couplings import NegGeoMean, QuadOverLin, RelativeEntropy
from compose.atoms.norms import Norm1, Norm2, NormInf, PNorm
from compose.atoms.orderings import LogSumExp, Max, SortedL1, SumLargest
from compose.atoms.quadratics import QuadForm, SumSquares
from compose.atoms.spectral import LambdaMax, NegLogDet, NuclearNorm, SigmaMax

__all__ = [
    "REGISTRY",
    "ConvexAtom",
    "LambdaMax",
    "LogSumExp",
    "Max",
    "NegGeoMean",
    "NegLogDet",
    "Norm1",
    "Norm2",
    "NormInf",
    "NuclearNorm",
    "PNorm",
    "QuadForm",
    "QuadOverLin",
    "RelativeEntropy",
    "SigmaMax",
    "SortedL1",
    "SumLargest",
    "SumSquares",
]
