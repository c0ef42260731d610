"""Functions of singular values and eigenvalues."""

from typing import Any

from compose import atoms
from compose.expressions import Apply, Expression, arrange
from compose.expressions.base import require_square
from compose.expressions.nonlinear import called
from compose.language.arguments import matrix_operand, operand
from compose.language.shapes import bmat


def _nuclear(name: str, value: Any) -> Expression:
    x = matrix_operand(value, name)
    return called(name, Apply(atoms.NuclearNorm(x.shape, x.is_complex), x, ()), x)


def nuclear_norm(A: Any) -> Expression:
    """The sum of the singular values."""
    return _nuclear("nuclear_norm", A)


def normNuc(A: Any) -> Expression:
    """CVXPY's name for `nuclear_norm`."""
    return _nuclear("normNuc", A)


def sigma_max(A: Any) -> Expression:
    """The largest singular value."""
    x = matrix_operand(A, "sigma_max")
    return called("sigma_max", Apply(atoms.SigmaMax(x.shape, x.is_complex), x, ()), x)


def real_form(x: Expression) -> Expression:
    """A real matrix as it is; a complex one as the real matrix that has each of its eigenvalues twice."""
    if not x.is_complex:
        return x
    real, imaginary = arrange.real(x), arrange.imag(x)
    return bmat([[real, -imaginary], [imaginary, real]])


def _square(value: Any, name: str) -> tuple[Expression, Expression]:
    x = operand(value, name)
    require_square(x, name)
    return x, real_form(x)


def lambda_max(A: Any) -> Expression:
    """The largest eigenvalue of the symmetric, or Hermitian, part."""
    x, matrix = _square(A, "lambda_max")
    return called("lambda_max", Apply(atoms.LambdaMax(len(matrix)), matrix, ()), x)


def lambda_min(A: Any) -> Expression:
    """The smallest eigenvalue of the symmetric, or Hermitian, part."""
    x, matrix = _square(A, "lambda_min")
    return called("lambda_min", -Apply(atoms.LambdaMax(len(matrix)), -matrix, ()), x)


def log_det(A: Any) -> Expression:
    """The logarithm of the determinant of the symmetric, or Hermitian, part, which must be positive definite."""
    x, matrix = _square(A, "log_det")
    barrier = Apply(atoms.NegLogDet(len(matrix)), matrix, ())
    return called("log_det", -0.5 * barrier if x.is_complex else -barrier, x)
