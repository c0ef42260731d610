"""Linear maps on flat vectors: apply, adjoint, norm bound, structure and linear solves."""

from compose.operators.algebra import add, blocks_of, chain, place, restrict, scale, split_diagonal, transpose, vstack
from compose.operators.axes import along_axis, summation
from compose.operators.base import CALL_COST, REGISTRY, Operator
from compose.operators.complex import complex_diagonal, complex_matrix
from compose.operators.convolutions import convolution, convolution_shape
from compose.operators.differences import ImageGradient, cumulative_sum, difference, image_gradient
from compose.operators.explicit import Dense, Sparse, as_operator
from compose.operators.foreign import external
from compose.operators.products import ratio
from compose.operators.select import Select, diagonal, identity, symmetric_embedding, zero
from compose.operators.solves.factorisations import cholesky_solver
from compose.operators.solves.system import NormalSystem
from compose.operators.structure import Differences
from compose.operators.tomography import detector_bins, radon
from compose.operators.transforms import cosine, fourier
from compose.operators.wavelets import wavelet

__all__ = [
    "CALL_COST",
    "Dense",
    "Differences",
    "ImageGradient",
    "NormalSystem",
    "Operator",
    "REGISTRY",
    "Select",
    "Sparse",
    "add",
    "along_axis",
    "as_operator",
    "blocks_of",
    "chain",
    "cholesky_solver",
    "complex_diagonal",
    "complex_matrix",
    "convolution",
    "convolution_shape",
    "cosine",
    "cumulative_sum",
    "detector_bins",
    "diagonal",
    "difference",
    "external",
    "fourier",
    "identity",
    "image_gradient",
    "place",
    "radon",
    "ratio",
    "restrict",
    "scale",
    "split_diagonal",
    "summation",
    "symmetric_embedding",
    "transpose",
    "vstack",
    "wavelet",
    "zero",
]
