"""Where each variable lives in the form's flat vector."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from compose.arrays import Array, flatten, unflatten
from compose.canonical.affine import Affine
from compose.expressions import Expression, Variable
from compose.operators import Operator, chain, place, symmetric_embedding, zero


class Layout:
    """The model's variables, then those of atoms and states. A symmetric matrix keeps one triangle."""

    def __init__(self, variables: Sequence[Variable], added: Iterable[Expression]) -> None:
        self.variables = variables
        self.embeddings: dict[Expression, Operator] = {
            variable: symmetric_embedding(variable.shape[0])
            for variable in variables
            if variable.symmetric or variable.PSD
        }
        self.blocks: dict[Expression, range] = {}
        self.size = 0
        for leaf in (*variables, *added):
            width = self.embeddings[leaf].shape[1] if leaf in self.embeddings else leaf.width
            self.blocks[leaf] = range(self.size, self.size + width)
            self.size += width

    @cached_property
    def complex_parts(self) -> Array | None:
        """Which coordinates are the real and imaginary parts of complex variables, if any are."""
        blocks = [self.blocks[each] for each in self.variables if each.is_complex and each not in self.embeddings]
        found = np.zeros(self.size if blocks else 0, dtype=bool)
        for block in blocks:
            found[block.start : block.stop] = True
        return found if blocks else None

    def operator(self, affine: Affine) -> Operator:
        blocks = [
            (self.blocks[leaf].start, chain(part, self.embeddings[leaf]) if leaf in self.embeddings else part)
            for leaf, part in affine.parts.items()
        ]
        blocks.sort(key=lambda block: block[0])
        return place(blocks, self.size) if blocks else zero(affine.width, self.size)

    def write(self, x: Array, variable: Expression, coordinates: Array) -> None:
        block, embedding = self.blocks[variable], self.embeddings.get(variable)
        x[block.start : block.stop] = coordinates if embedding is None else embedding.adjoint(coordinates)

    def starting_point(self) -> Array:
        """The variables' current values, and zeros where they have none."""
        x = np.zeros(self.size)
        for variable in self.variables:
            if variable.value is not None:
                self.write(x, variable, flatten(variable.value, variable.is_complex))
        return x

    def read(self, x: Array, variable: Variable) -> Array:
        block, embedding = self.blocks[variable], self.embeddings.get(variable)
        coordinates = x[block.start : block.stop]
        flat = coordinates.copy() if embedding is None else np.array(embedding.apply(coordinates))
        return unflatten(flat, variable.shape, variable.is_complex)
