"""What the factorisations will cost, judged without writing out any matrix."""

import math
import time
from functools import cached_property, singledispatch
from typing import NamedTuple

import numpy as np

from compose.arrays import Array, Matrix
from compose.atoms import ConvexAtom, NegLogDet, NuclearNorm, QuadForm
from compose.atoms.spectral import OfEigenvalues, SingularNorm
from compose.backends.base import Budget, Estimate
from compose.backends.interior_point.piecewise import has_pieces
from compose.canonical.form import Form, Term
from compose.functions import Function, PSDCone
from compose.functions.rows import OverRows
from compose.operators import Operator
from compose.operators.matrices import is_array

#: The cost of a multiply-add in a dense factorisation or Gram matrix, and in a sparse one.
DENSE, SPARSE = 0.2, 2.5
#: Up to this many rows or columns the fill is guessed; beyond it a look at the pattern is cheap beside the solve.
GUESSED = 1500
STEPS = 18
SECONDS_PER_UNIT = 2.5e-10
#: A step that is forecast to be shorter than this is begun whatever time is left.
BRIEF_SECONDS = 0.2


def unwritten_map(form: Form) -> str | None:
    """The refusal of a method that factorises, if some map has no entries to give."""
    for term in form.terms:
        if term.operator.entries == math.inf:
            return f"It needs the entries of every map, and {term.operator.describe()} is known only by its action."
    return None


def out_of_time(name: str, estimate: Estimate, budget: Budget) -> str | None:
    """A factorisation cannot be interrupted, so none is begun that would overrun the deadline. This says so."""
    seconds = estimate.per_iteration * SECONDS_PER_UNIT
    if seconds <= max(BRIEF_SECONDS, budget.deadline - time.perf_counter()):
        return None
    return f"{name} began no further factorisation: one takes about {seconds:.2g} s, which time_limit does not leave"


class Coupling(NamedTuple):
    """How a function ties its entries together in the Newton system, if it does."""

    hessian: Matrix | None = None
    #: The order of a semidefinite cone, how many such there are, and how many unknowns each brings.
    order: int = 0
    cones: int = 1
    unknowns: float = 0.0


@singledispatch
def coupling(subject: Function | ConvexAtom) -> Coupling:
    return Coupling()


@coupling.register
def _(subject: OverRows) -> Coupling:
    return coupling(subject.atom)._replace(cones=subject.rows)


@coupling.register
def _(subject: QuadForm) -> Coupling:
    return Coupling(subject.matrix)


@coupling.register(PSDCone)
@coupling.register(OfEigenvalues)
def _(subject: PSDCone | OfEigenvalues) -> Coupling:
    return Coupling(order=subject.n)


@coupling.register
def _(subject: NegLogDet) -> Coupling:
    return Coupling(order=2 * subject.n, unknowns=subject.n**2 / 2)


@coupling.register
def _(subject: SingularNorm) -> Coupling:
    rows, columns = (side * (1 + subject.is_complex) for side in subject.shape)
    return Coupling(order=rows + columns, unknowns=isinstance(subject, NuclearNorm) * (rows**2 + columns**2) / 2)


class Forecast:
    """A count of the form's rows by their kind, and what follows from it."""

    def __init__(self, form: Form, conic: bool = False) -> None:
        self.form = form
        self.is_piecewise = not conic and all(has_pieces(term.function) for term in form.terms)
        self._rows = self._dense = self._varying = self._sparse = 0
        self._entries = self._products = self._block_work = self._block_entries = self._cone_work = 0.0
        self._maps: list[tuple[Operator, Matrix | None]] = []
        self._has_hessian = False
        for term in form.terms:
            self._count(term)

    def _count(self, term: Term) -> None:
        operator, rows, ties = term.operator, term.function.size, coupling(term.function)
        self._rows += rows
        if ties.order:
            touched = min(self.form.size, operator.entries / ties.cones) + ties.unknowns
            self._add_block(touched, ties.cones)
            each = DENSE * touched * ties.order**2 * (2 * ties.order + touched / 4 + 150) + 300 * ties.order**3
            self._cone_work += ties.cones * (each + 3e6)
            self._block_entries += ties.cones * touched * ties.order**2 / 8
        elif ties.hessian is not None and is_array(ties.hessian):
            self._add_block(len(ties.hessian), ties.cones)
        elif ties.hessian is not None:
            self._add_sparse(
                operator, rows, ties.cones * ties.hessian.nnz / 2, ties.hessian if ties.cones == 1 else None
            )
        self._has_hessian |= ties.hessian is not None
        if operator.entries <= rows:
            return
        if operator.is_dense:
            self._dense += rows
            self._varying += 0 if term.function.quadratic else rows
        else:
            self._add_sparse(operator, rows, operator.entries, None)
            self._products += operator.row_products

    def _add_block(self, order: float, count: int) -> None:
        self._block_work += count * order**3 / 6
        self._block_entries += count * order**2

    def _add_sparse(self, operator: Operator, rows: int, entries: float, hessian: Matrix | None) -> None:
        self._sparse += rows
        self._entries += entries
        self._maps.append((operator, hessian))

    @cached_property
    def _front(self) -> float:
        """The order of a full block that costs as much as eliminating the sparse rows will."""
        order = min(self.form.size, self._sparse)
        guess = order * min(1.0, math.sqrt(self._entries / max(order, 1)) / 8)
        return guess if order <= GUESSED else min(guess, _separator(self._maps, self.form.size))

    @cached_property
    def _plans(self) -> dict[str, tuple[float, float]]:
        """For each way to factor, its cost and the number of entries that it stores."""
        size, dense, data = float(self.form.size), float(self._dense), self._dense * float(self.form.size)
        entries = self._entries + data + self._block_entries
        speed = 2 * DENSE if not self.is_piecewise and 8 * self._block_entries > size**2 else SPARSE
        work = SPARSE * (self._front**3 / 6 + data * min(dense, size) / 2) + speed * self._block_work
        plans = {"sparse": (work + 100 * (size + self._rows) + 60 * entries, 8 * entries + 2 * self._front**2)}
        if self.is_piecewise:
            work = DENSE * size**2 * (size / 6 + self._varying / 2) + 20 * size**2 + 15 * self._products
            plans["dense"] = work + 10 * data + 1e6 * bool(self._products), 4 * size**2 + 2 * data
            if 0 < dense < size / 2 and not self._has_hessian and self._products <= 16 * self._sparse:
                plans["wide"] = DENSE * dense**2 * (size + dense / 3) / 2 + 50 * data, 4 * data
        return plans

    @property
    def fills(self) -> bool:
        """Whether dense normal equations are quicker than a sparse factorisation."""
        return "dense" in self._plans and self._plans["dense"] < self._plans["sparse"]

    @property
    def memory(self) -> float:
        """In bytes."""
        return 8 * (min(self._plans.values())[1] + 40 * (self.form.size + self._rows))

    def estimate(self) -> Estimate:
        size, terms, factor = self.form.size + self._rows, len(self.form.terms), min(self._plans.values())[0]
        data = self._entries + self._rows + self._dense * self.form.size / 4
        if self.is_piecewise:
            return Estimate(3e6 + 6e5 * terms + 200 * data, 8e5 + 60 * size + factor, STEPS)
        per_step = 3e6 + 2000 * size + 300 * data + 2 * factor + self._cone_work
        return Estimate(1e7 + 6e6 * terms + 3000 * data, per_step, STEPS)


def _separator(maps: list[tuple[Operator, Matrix | None]], size: int) -> float:
    """About how many columns cut the rest in two, from how fast the neighbourhood of a column grows.

    It grows linearly along a path, quadratically in a grid, and exponentially in a random graph. Columns that are
    near two distant ones are hubs, which an ordering leaves to the end.
    """
    uneven = np.random.default_rng(0).uniform(1, 2, size)

    def neighbours(marked: Array) -> Array:
        found, probe = marked.copy(), marked * uneven
        for operator, hessian in maps:
            image = operator.apply(probe)
            back = np.abs(operator.adjoint(image if hessian is None else hessian @ image))
            found |= back > 1e-13 * back.max()
        return found

    columns = np.flatnonzero(np.any([operator.support() for operator, _ in maps], axis=0))
    if not columns.size:
        return 0.0
    reached, other = (neighbours(np.arange(size) == columns[int(share * columns.size)]) for share in (0.381, 0.707))
    hubs, counts = reached & other, list[int]()
    while len(counts) < 4:
        reached = (neighbours(reached) if counts else reached) & ~hubs
        counts.append(max(1, int(np.count_nonzero(reached))))
        if counts[-1] > columns.size / 8:
            return float(columns.size)
    dimension = max(1.0, math.log(counts[3] / counts[1]) / math.log(4.5 / 2.5))
    cut = (counts[3] - counts[2]) * (columns.size / counts[3]) ** (1 - 1 / dimension)
    return np.count_nonzero(hubs) + 2 * cut
