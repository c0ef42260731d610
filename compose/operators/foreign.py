"""Users' SciPy and PyLops operators, which are checked once and then only applied."""

import math
from typing import Any

import numpy as np

from compose.arrays import Array, dot, length
from compose.errors import DataError
from compose.operators.base import Operator, register
from compose.operators.estimates import SEED

#: Inputs beyond this may overflow single precision through no fault of the operator.
LARGEST_FAIR_INPUT = 1e20
#: An adjoint may disagree with its operator by this share: in single precision, and otherwise.
SINGLE_MISMATCH, MISMATCH = 1e-4, 1e-5


@register
class External(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`."""

    def __init__(self, source: Any, is_complex: bool) -> None:
        self.source, self.is_complex = source, is_complex
        width = 2 if is_complex else 1
        self.shape = (width * int(source.shape[0]), width * int(source.shape[1]))

    def apply(self, x: Array) -> Array:
        return self._call("matvec", x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self._call("rmatvec", y, self.shape[1])

    def _call(self, method: str, x: Array, size: int) -> Array:
        # Both ways are copies: the user's code may write to its argument, or return a buffer that it reuses.
        argument = np.array(x, dtype=float)
        image = np.asarray(getattr(self.source, method)(argument.view(complex) if self.is_complex else argument))
        if image.dtype.kind == "c" and not self.is_complex:
            if np.abs(image.imag).max() > 1e-5 * np.abs(image.real).max():
                raise DataError(
                    f"The {self.describe()} has a real dtype, but its {method} returned complex values. "
                    "Give it a complex dtype, or return the real part."
                )
            image = image.real
        result = np.array(image, dtype=complex if self.is_complex else float, order="C").reshape(-1).view(float)
        if len(result) != size:
            raise DataError(f"The {method} of the {self.describe()} returned {image.size} entries, against its shape.")
        if not np.isfinite(result).all() and np.abs(x).max() < LARGEST_FAIR_INPUT:
            raise DataError(
                f"The {method} of the {self.describe()} returned values that are not finite (NaN or infinity) "
                "for a finite input. Check the data that it is built from."
            )
        return result

    def describe(self) -> str:
        return f"linear operator {self.source.shape[0]}x{self.source.shape[1]}"

    def ratio_to(self, other: Any) -> float | None:
        return 1.0 if self.source is other.source else None


def external(source: Any, is_complex: bool = False) -> Operator:
    """Wrap a LinearOperator after a seeded test that <Ax, y> = <x, Aᵀy>."""
    operator = External(source, is_complex)
    rows, columns = operator.shape
    if rows == 0 or columns == 0:
        raise DataError(f"The {operator.describe()} is empty.")
    # An operator may work in single precision whatever its dtype says.
    is_single = np.dtype(getattr(source, "dtype", None)).char in "efF"
    generator = np.random.default_rng(SEED)
    for _ in range(2):
        x, y = generator.standard_normal(columns), generator.standard_normal(rows)
        image, back = _first_calls(operator, x, y)
        forward, backward = dot(image, y), dot(x, back)
        typical = math.hypot(length(image), length(back))
        if abs(forward - backward) > (SINGLE_MISMATCH if is_single else MISMATCH) * typical:
            raise DataError(
                f"The adjoint of the {operator.describe()} is wrong: for random x and y, <matvec(x), y> = "
                f"{forward:.6g} but <x, rmatvec(y)> = {backward:.6g}. matvec must be linear, and rmatvec must apply "
                "its conjugate transpose, not its inverse. compose's own radon, wavelet, fft, ifft, dct, idct and "
                "convolve have exact adjoints."
            )
    return operator


def _first_calls(operator: External, x: Array, y: Array) -> tuple[Array, Array]:
    try:
        image = operator.apply(x)
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"The matvec of the {operator.describe()} failed on a random vector: {error!r}.") from error
    try:
        return image, operator.adjoint(y)
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"The adjoint of the {operator.describe()} is missing or fails ({error!r}). "
            "Give it an rmatvec that applies its conjugate transpose."
        ) from error
