"""Columns of the data that are so nearly dependent that doubles cannot tell whether they are."""

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form
from compose.certificate.tolerances import EXACT_DEPENDENCE, ILL_CONDITIONED, RANK_CUT, ROUNDING
from compose.operators import Operator, as_operator
from compose.operators.accurate import accurate_product
from compose.operators.matrices import to_dense
from compose.operators.solves.decompositions import svd


def fitted_maps(form: Form) -> list[Operator]:
    """The stored matrices under smooth losses. A residual along their weakest directions is small however far x is."""
    maps = (term.operator for term in form.terms if term.function.smooth and not term.function.distributed)
    return [each for each in maps if each.shape[0] < each.entries < np.inf and not each.is_structured]


def has_unresolved_rank(maps: list[Operator], columns: Array) -> bool:
    """Whether a singular value below RANK_CUT may be data, and not rounding.

    It is measured again in higher precision. After a clear gap in the singular values, one below ROUNDING is the
    rounding of dependent columns. Where they fall steadily, as for raw powers, only an exact dependence is.
    """
    data = np.vstack([to_dense(each.columns(columns)) for each in maps])
    data = data[:, data.any(axis=0)]
    if not data.size or len(data) < data.shape[1]:
        return False
    lengths = np.linalg.norm(data, axis=0)
    left, values, right = svd(data / lengths)
    kept = values > RANK_CUT * values[0]
    level = values[0] * (ROUNDING if values[0] <= ILL_CONDITIONED * values[kept].min() else EXACT_DEPENDENCE)
    triplets, zeros = as_operator(data).triplets(), np.zeros(len(data))
    for direction in right[~kept & (values + ROUNDING * values[0] > 2 * level)]:
        image = np.add(*accurate_product(triplets, direction / lengths, zeros))
        if np.linalg.norm(image - left[:, kept] @ (image @ left[:, kept])) > level:
            return True
    return False
