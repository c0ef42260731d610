"""A row form, with the maps from the parameters to its numbers and from its solutions back to the model."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.canonical.layout import Layout
from compose.canonical.parametric.coefficients import Coefficients
from compose.canonical.parametric.tape import Stacks, Tape
from compose.canonical.row_form import Numbers, RowForm
from compose.expressions import Constraint, Expression, Parameter, Variable


class _Fields:
    """The arrays of the numbers. Those that depend on parameters are one linear map of the tape."""

    def __init__(self, fields: Sequence[Coefficients], tape: Tape) -> None:
        self._fixed = [np.bincount(forms.rows, forms.values, forms.width).astype(float)[None] for forms in fields]
        self._varying: list[tuple[int, slice, frozenset[Parameter]]] = []
        matrices, start = [sp.csr_array((0, tape.size))], 0
        for index, forms in enumerate(fields):
            if parameters := tape.parameters_of(forms.slots):
                self._varying.append((index, slice(start, start := start + forms.width), parameters))
                matrices.append(tape.matrix(forms))
        self._matrix, self._matrices = sp.vstack(matrices, format="csr"), matrices[1:]

    def values(self, tape: Array, stacks: Stacks) -> list[Array]:
        found, first = list(self._fixed), (self._matrix @ tape[:, 0])[None]
        for (index, place, parameters), matrix in zip(self._varying, self._matrices, strict=True):
            is_shared = tape.shape[1] == 1 or parameters.isdisjoint(stacks)
            found[index] = first[:, place] if is_shared else np.ascontiguousarray((matrix @ tape).T)
        return found


def _shaped(flat: Array, like: Expression) -> Array:
    entries = np.ascontiguousarray(flat).view(complex) if like.is_complex else flat
    return entries.reshape(len(flat), *like.shape)


class Template:
    """Solutions come in as arrays with a row for each instance, and go out with that leading axis."""

    def __init__(
        self,
        form: RowForm,
        fields: Sequence[Coefficients],
        tape: Tape,
        layout: Layout,
        dual_map: Matrix,
        dual_places: dict[Hashable, slice],
    ) -> None:
        """`dual_map` takes the rows' duals to those of the constraints and origins that `dual_places` lists."""
        self.form, self._tape, self._layout = form, tape, layout
        self._fields = _Fields(fields, tape)
        self._dual_map, self._dual_places = dual_map, dual_places
        #: The numbers of unknowns and of rows.
        self.shape = fields[0].width, form.kinds.size
        #: About how many numbers one instance takes.
        self.size = tape.size + sum(forms.width for forms in fields) + dual_map.shape[0]

    def numbers(self, stacks: Stacks, count: int) -> Numbers:
        """Parameters without a stack have their current value in every instance."""
        return Numbers(*self._fields.values(self._tape.run(stacks, count), stacks))

    def values(self, x: Array) -> dict[Variable, Array]:
        found = {}
        for variable in self._layout.variables:
            block, embedding = self._layout.blocks[variable], self._layout.embeddings.get(variable)
            flat = x[:, block.start : block.stop]
            found[variable] = _shaped(flat if embedding is None else embedding.apply_many(flat.T).T, variable)
        return found

    def duals(self, y: Array) -> dict[Any, Array]:
        """Each constraint's multipliers in its shape, and the flat duals of each origin of `Lowered.inner_duals`.

        An atom that is held below some heights also has their duals, under (node, "height").
        """
        flat = (self._dual_map @ y[0])[None] if len(y) == 1 else (self._dual_map @ y.T).T
        return {
            key: _shaped(flat[:, place], key.expression) if isinstance(key, Constraint) else flat[:, place]
            for key, place in self._dual_places.items()
        }
