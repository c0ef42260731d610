"""Numerical atoms: convex functions of one row, applied to many rows at once."""

from compose.atoms.base import REGISTRY, ConvexAtom
from compose.atoms.couplings import NegGeoMean, QuadOverLin, RelativeEntropy
from compose.atoms.exponentials import Exp, NegEntropy, NegLog, Softplus
from compose.atoms.norms import Norm1, Norm2, NormInf, PNorm
from compose.atoms.orderings import LogSumExp, Max, SortedL1, SumLargest
from compose.atoms.piecewise import Abs, Pinball
from compose.atoms.powers import InvPos, NegSqrt, Power
from compose.atoms.quadratic_forms import QuadForm, SumSquares
from compose.atoms.quadratics import Huber, Square, SquaredHinge
from compose.atoms.spectral import LambdaMax, NegLogDet, NuclearNorm, SigmaMax
from compose.atoms.symbolic import make_symbolic

__all__ = [
    "REGISTRY",
    "Abs",
    "ConvexAtom",
    "Exp",
    "Huber",
    "InvPos",
    "LambdaMax",
    "LogSumExp",
    "Max",
    "NegEntropy",
    "NegGeoMean",
    "NegLog",
    "NegLogDet",
    "NegSqrt",
    "Norm1",
    "Norm2",
    "NormInf",
    "NuclearNorm",
    "PNorm",
    "Pinball",
    "Power",
    "QuadForm",
    "QuadOverLin",
    "RelativeEntropy",
    "SigmaMax",
    "Softplus",
    "SortedL1",
    "Square",
    "SquaredHinge",
    "SumLargest",
    "SumSquares",
    "make_symbolic",
]
