"""What a Newton system holds and what factoring it takes, counted from the form. The engines share these counts."""

import math
from functools import cached_property, singledispatch
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.atoms import ConvexAtom, NegLogDet, Norm2, NuclearNorm, PNorm, Power, QuadForm, QuadOverLin
from compose.atoms.spectral import OfEigenvalues, SingularNorm
from compose.backends.base import Workspace
from compose.backends.interior_point.bands import WIDEST, bandwidth
from compose.backends.interior_point.piecewise import has_pieces, is_kept_dense
from compose.canonical.form import Form, Term
from compose.functions import Function, GroupNorm, PSDCone
from compose.functions.rows import OverRows
from compose.operators.matrices import is_array
from compose.operators.solves.factorisations import sparse_ldl
from compose.operators.solves.sparse import estimate_fill, traced_heights

#: Up to this order, or with so few entries, the worst fill costs less than loading Numba would, and is guessed.
GUESSED_FRONT, GUESSED_ENTRIES = 500, 6000
#: The guess: this many entries of fill for each entry of the matrix.
GUESSED_FILL = 2.0
#: Loading Numba takes 0.5 s. A factorisation takes less if a breadth-first ordering bounds its work by this, since
#: minimum degree does some ten times better; unless the graph is so large that the solve dwarfs either.
FACTORED_WORK, FACTORED_EDGES = 3e9, 60_000
#: A bound of this much work for each edge is too small a part of a Newton step to be worth refining.
TIGHT_BOUND = 200
#: Newton steps, which the planner corrects; and for squares under equations, where only regularisation takes a second.
USUAL_STEPS, LINEAR_STEPS = 18, 3


class Coupling(NamedTuple):
    """How a function ties its entries together in the Newton system, if it does."""

    hessian: Matrix | None = None
    #: The order of a semidefinite cone, how many such there are, and how many unknowns each brings.
    order: int = 0
    cones: int = 1
    unknowns: float = 0.0
    #: Whether it needs exponential or power cones.
    is_nonsymmetric: bool = False


@singledispatch
def coupling(subject: Function | ConvexAtom) -> Coupling:
    return Coupling(is_nonsymmetric=not subject.polyhedral)


@coupling.register(Norm2)
@coupling.register(GroupNorm)
@coupling.register(PNorm)
@coupling.register(Power)
@coupling.register(QuadOverLin)
def _(subject: Function | ConvexAtom) -> Coupling:
    """Most exponents are simple fractions, which take second-order cones."""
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


class MatrixCone(NamedTuple):
    """`copies` semidefinite cones, each with this order, this many columns that it touches and this many entries."""

    order: int
    copies: int
    columns: float
    entries: float


class Fill(NamedTuple):
    """The entries of a factor, and the multiply-adds that compute it."""

    entries: float
    work: float


class Forecast:
    """A count of the form's rows by their kind, and the fill that follows."""

    def __init__(self, form: Form) -> None:
        self.size, self.terms = form.size, form.terms
        self.is_piecewise = all(has_pieces(term.function) for term in form.terms)
        #: All rows; those of dense maps, and of these the ones whose weights change; those of sparse maps.
        self.rows = self.dense_rows = self.varying_rows = self.sparse_rows = 0
        #: Rows in exponential or power cones, and rows that are neither polyhedral nor in a matrix cone.
        self.nonsymmetric_rows = self.curved_rows = 0
        #: Of the sparse maps and Hessians; of the dense maps; the products of entries that share a sparse row.
        self.sparse_entries = self.dense_entries = self.products = 0.0
        #: The order of each full Hessian.
        self.full_blocks: list[int] = []
        self.matrix_cones: list[MatrixCone] = []
        self.has_hessian = False
        self._width: int | None = None
        self._couplings = [coupling(term.function) for term in form.terms]
        for term, ties in zip(form.terms, self._couplings, strict=True):
            self._count(term, ties)

    @staticmethod
    def of(form: Form, workspace: Workspace) -> "Forecast":
        """One forecast serves every method that factorises, and later solves of a form with the same counts."""
        outline = form.size, [(term.function.name, term.function.size, term.operator.entries) for term in form.terms]
        if workspace.forecast is None or workspace.forecast[0] != outline:
            workspace.forecast = outline, Forecast(form)
        return workspace.forecast[1]

    def _count(self, term: Term, ties: Coupling) -> None:
        operator, rows = term.operator, term.function.size
        if ties.order:
            entries = operator.entries / ties.cones / 2 + ties.unknowns
            start, stop = operator.span
            columns = min(stop - start, operator.entries / ties.cones, entries + ties.order / 2) + ties.unknowns
            self.matrix_cones.append(MatrixCone(ties.order, ties.cones, columns, entries))
            return
        self.rows += rows
        self.nonsymmetric_rows += rows * ties.is_nonsymmetric
        self.curved_rows += 0 if term.function.polyhedral else rows
        if ties.hessian is not None and is_array(ties.hessian):
            self.full_blocks += [len(ties.hessian)] * ties.cones
        elif ties.hessian is not None:
            self.sparse_rows += rows
            self.sparse_entries += ties.cones * ties.hessian.nnz / 2
        self.has_hessian |= ties.hessian is not None
        if operator.entries <= rows:
            return
        if is_kept_dense(operator):
            self.dense_rows, self.dense_entries = self.dense_rows + rows, self.dense_entries + operator.entries
            self.varying_rows += 0 if term.function.quadratic else rows
        else:
            self.sparse_rows, self.sparse_entries = self.sparse_rows + rows, self.sparse_entries + operator.entries
            self.products += operator.row_products

    @cached_property
    def steps(self) -> int:
        is_linear_system = all(t.function.quadratic or getattr(t.function, "is_equation", False) for t in self.terms)
        return LINEAR_STEPS if is_linear_system else USUAL_STEPS

    @property
    def lines(self) -> float:
        """The order of the Newton system, without the matrix cones' rows."""
        return float(self.size + self.rows)

    @property
    def entries(self) -> float:
        return self.sparse_entries + self.dense_entries + sum(order**2 / 2 for order in self.full_blocks)

    @cached_property
    def has_diagonal(self) -> bool:
        """Whether every column has a term of its own, which puts a bound's barrier or curvature on the diagonal."""
        own = np.zeros(self.size, dtype=bool)
        for term in self.terms:
            if term.operator.entries <= term.function.size and not getattr(term.function, "is_equation", False):
                own |= term.operator.support()
        return bool(own.all())

    def is_banded(self, widest: int) -> bool:
        """Whether one map has all the longer rows, and each of those lies within a few neighbouring columns."""
        maps = [term.operator for term in self.terms if term.operator.entries > term.function.size]
        if len(maps) != 1 or maps[0].entries > (widest + 1) * min(maps[0].shape):
            return False
        if self._width is None:
            self._width = bandwidth(maps[0].sparse())
        return self._width <= widest

    @cached_property
    def least_fill(self) -> Fill:
        """What the dense rows and blocks alone make, which takes no look at a pattern."""
        front = float(min(self.dense_rows, self.size))
        work = self.dense_entries**2 / max(self.dense_rows, self.size, 1) / 2 + front**3 / 6
        return Fill(self.entries + front**2 / 2, work + sum(order**3 / 6 for order in self.full_blocks))

    @cached_property
    def fill(self) -> Fill:
        """Of a sparse LDLᵀ factorisation of the whole system."""
        front = float(min(self.size, self.sparse_rows))
        if front <= GUESSED_FRONT or self.sparse_entries <= GUESSED_ENTRIES:
            added = min(GUESSED_FILL * self.sparse_entries, front**2 / 2)
            return Fill(self.least_fill.entries + added, self.least_fill.work + added * math.sqrt(added) / 2)
        if not (self.has_hessian or self.dense_rows) and self.is_piecewise and self.is_banded(WIDEST):
            return Fill(self.least_fill.entries + self.products / 4, self.least_fill.work + self.products)
        nodes, firsts, seconds = self._graph()
        if (heights := _factored_heights(nodes, firsts, seconds)) is None:
            heights = traced_heights(nodes, firsts, seconds)
        added = max(float(heights.sum()) - self.sparse_entries, 0.0)
        return Fill(self.least_fill.entries + added, self.least_fill.work + float(heights @ heights) / 2)

    def _graph(self) -> tuple[int, Array, Array]:
        """A node for each column, for each row that is more than a bound, and for each group that a cone ties."""
        nodes, edges = self.size, list[tuple[Array, Array]]([(np.zeros(0, int), np.zeros(0, int))])
        for term, ties in zip(self.terms, self._couplings, strict=True):
            function, operator, count = term.function, term.operator, term.function.size
            hessian = None if is_array(ties.hessian) or ties.cones > 1 else ties.hessian
            is_tied = not (function.separable or function.quadratic)
            if (
                ties.order
                or is_kept_dense(operator)
                or not (is_tied or hessian is not None or operator.entries > count)
            ):
                continue
            if (select := operator.selection()) is not None:
                own = select.index
            else:
                rows, columns, _ = operator.triplets()
                own, nodes = nodes + np.arange(count), nodes + count
                edges.append((own[rows], columns))
            if hessian is not None:
                pairs = hessian.tocoo()
                edges.append((own[pairs.row[pairs.row < pairs.col]], own[pairs.col[pairs.row < pairs.col]]))
            elif is_tied:
                edges.append((own, nodes + _groups(function)))
                nodes += int(edges[-1][1].max() - nodes) + 1
        firsts, seconds = (np.concatenate(ends).astype(np.int32) for ends in zip(*edges, strict=True))
        return nodes, firsts[firsts != seconds], seconds[firsts != seconds]


def _factored_heights(nodes: int, firsts: Array, seconds: Array) -> Array | None:
    """The heights of L's columns from a real factorisation, if that is sure to be quicker than loading Numba."""
    if firsts.size > FACTORED_EDGES:
        return None
    diagonal = np.arange(nodes, dtype=firsts.dtype)
    ends = np.append(np.minimum(firsts, seconds), diagonal), np.append(np.maximum(firsts, seconds), diagonal)
    upper = sp.csc_array((np.append(np.ones(firsts.size), np.full(nodes, firsts.size + 1.0)), ends), (nodes, nodes))
    entries, work = estimate_fill(sp.csr_array(upper + upper.T))
    if work <= TIGHT_BOUND * firsts.size:
        return np.full(nodes, entries / nodes - 1)
    found = sparse_ldl(upper) if work <= min(FACTORED_WORK, budget.current().work_left) else None
    return None if found is None else np.diff(found[0].factors()[0].indptr).astype(float)


def _groups(function: Function) -> Array:
    """For each entry, the number of the cone that it lies in."""
    if isinstance(function, GroupNorm):
        return function.labels
    if not isinstance(function, OverRows):
        return np.zeros(function.size, dtype=int)
    rows = np.arange(function.rows)
    # An epigraph's heights follow its rows.
    return np.append(function.spread(rows), rows)[: function.size]
