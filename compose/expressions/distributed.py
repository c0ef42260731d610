"""Dask arrays as leaves of the tree."""

from functools import cached_property
from typing import Any

from compose.arrays import Array
from compose.expressions import data, notation
from compose.expressions.base import Expression
from compose.operators.distributed import RowProducts, Source


class DaskArray(Expression):
    """Labels, weights or offsets. They stay on the workers beside a Dask matrix; elsewhere a vector is fetched."""

    def __init__(self, source: Source, role: str) -> None:
        super().__init__(tuple(map(int, source.array.shape)), (), False, ())
        self.source, self.role = source, role
        self.notation = notation.bulk(self.shape, "dask")

    @cached_property
    def _signs(self) -> tuple[bool, bool]:
        return self.source.signs(self.role) if self.ndim <= 2 else (False, False)

    def is_nonneg(self) -> bool:
        return self._signs[0]

    def is_nonpos(self) -> bool:
        return self._signs[1]

    def compute(self, values: list[Array], clip: bool) -> Array:
        return data.private_copy(self.source.array, self.role).ravel()


class DaskMatrix(Expression):
    """A Dask array on the left of `@`. Whatever is computed from it is `_distributed` until its rows are added up."""

    def __init__(self, source: Source, role: str) -> None:
        super().__init__(tuple(map(int, source.array.shape)), (), False, ())
        self.source, self.role, self.operator = source, role, RowProducts(source, role)
        self.notation = notation.bulk(self.shape, "dask")
        self._distributed = True


def dask_leaf(value: Any, role: str, is_left_factor: bool = False) -> Expression:
    source = Source(value, role)
    return DaskMatrix(source, role) if is_left_factor and source.array.ndim == 2 else DaskArray(source, role)
