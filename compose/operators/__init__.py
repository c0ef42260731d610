"""Linear maps on flat vectors: apply, adjoint, norm bound, structure and linear solves."""

from compose.operators.algebra import add, blocks_of, chain, place, restrict, scale, split_diagonal, transpose, vstack
from compose.operators.axes import along_axis, summation
from compose.operators.base import REGISTRY, Operator
from compose.operators.explicit import Dense, Sparse, as_operator
from compose.operators.products import ratio
from compose.operators.select import Select, diagonal, identity, symmetric_embedding, zero
from compose.operators.structure import Differences
