"""From a model to its row form. It holds for every value of the parameters.

A dual value is the derivative of the optimum with respect to a shift. So each quantity whose dual is wanted gets a
probe added to it: an unknown that is carried through the lowering, and whose column of A then reads the dual.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compose import atoms, budget
from compose.arrays import Array, Weights
from compose.atoms import ConvexAtom
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.elementwise import Elementwise
from compose.canonical.layout import Layout
from compose.canonical.model import Model
from compose.canonical.parametric.coefficients import CONSTANT, ONE, Coefficients, Unsupported, paired
from compose.canonical.parametric.reading import Reader, has_settings, row_positions
from compose.canonical.parametric.squares import Sources, rooted, shortened, typical_length
from compose.canonical.parametric.tape import Tape
from compose.canonical.parametric.template import Template
from compose.canonical.row_form import RowForm
from compose.expressions import Apply, Constraint, Equality, InEpigraph, Inequality, Variable
from compose.kernels.active_set.state import CONE, EXP, NEG_ENTROPY, NEG_LOG, PIECEWISE, POWER, SOFTPLUS

#: The atoms that are sums over their entries of a row's function: its kind, its softness, and its slopes unless the
#: atom has its own.
_ROW_FUNCTIONS: dict[type, tuple[int, float, tuple[float, float] | None]] = {
    atoms.Abs: (PIECEWISE, 0.0, None),
    atoms.Pinball: (PIECEWISE, 0.0, None),
    atoms.Norm1: (PIECEWISE, 0.0, (-1.0, 1.0)),
    atoms.Square: (PIECEWISE, 0.5, None),
    atoms.SquaredHinge: (PIECEWISE, 0.5, None),
    atoms.Huber: (PIECEWISE, 0.5, None),
    atoms.SumSquares: (PIECEWISE, 0.5, (-np.inf, np.inf)),
    atoms.QuadForm: (PIECEWISE, 0.5, (-np.inf, np.inf)),
    atoms.Softplus: (SOFTPLUS, 0.0, None),
    atoms.Exp: (EXP, 0.0, None),
    atoms.NegEntropy: (NEG_ENTROPY, 0.0, None),
    atoms.NegLog: (NEG_LOG, 0.0, None),
}
Given = Coefficients | float


class _Block(NamedTuple):
    forms: Coefficients
    kind: int = PIECEWISE
    low: Given = 0.0
    high: Given = np.inf
    weight: Given = 1.0
    softness: float = 0.0


def _row_function(atom: ConvexAtom, varies: bool) -> tuple[int, float, tuple[float, float] | None] | None:
    if type(atom) is atoms.Power and 1 < atom.p < 2 and not varies:
        return POWER, atom.p, None
    return _ROW_FUNCTIONS.get(type(atom))


def _filled(given: Given, width: int) -> Coefficients:
    budget.check()
    return given if isinstance(given, Coefficients) else Coefficients.numbers(np.full(width, given))


def _is_uniform(weights: Coefficients) -> bool:
    is_one_each = (np.bincount(weights.rows, minlength=weights.width) == 1).all()
    return bool(is_one_each and not np.ptp(weights.slots) and not np.ptp(weights.values))


def _substituted(forms: Forms, unknowns: Coefficients) -> Coefficients:
    """A cone builder's forms, with these in place of its unknowns."""
    entries = forms.coefficients.tocoo()
    mapped = unknowns.mapped((entries.row, entries.col, entries.data), forms.size)
    return mapped + Coefficients.numbers(forms.constant.ravel())


class _Lowering:
    def __init__(self, model: Model) -> None:
        self.tape, self.layout = Tape(), Layout(model.variables, ())
        self.reader = Reader(self.layout, self.tape, model.states)
        self.blocks: list[_Block] = []
        self.rows = 0
        #: The first row of each cone, its last plus one, and whether it is rotated.
        self.cones: list[tuple[int, int, bool]] = []
        #: The first row of each factor, its last plus one, and what it was made from.
        self.factors: list[tuple[int, int, Sources]] = []
        self.probes: dict[Hashable, Coefficients] = {}
        #: The atoms whose unknowns have been held above them.
        self._lifted: set[Apply] = set()
        #: The atoms whose domains some rows already state.
        self._confined: set[Apply] = set()
        self._graphs: dict[tuple, tuple[ConeBuilder, Forms]] = {}
        parts = [self.reader.read(summand).scaled(sign * model.objective.sign) for summand, sign in model.summands]
        self.cost = self._minimize(Coefficients.total(parts, 1))
        for constraint in dict.fromkeys(model.constraints):
            self._constrain(constraint)
        for variable in model.variables:
            self._bound(variable)
        if self.reader.equations:
            self._add(_Block(Coefficients.stacked(self.reader.equations), low=-np.inf))

    def _probed(self, key: Hashable, forms: Coefficients) -> Coefficients:
        if key not in self.probes:
            self.probes[key] = self.reader.unknowns(forms.width)
        return forms + self.probes[key]

    def _atoms_in(self, forms: Coefficients) -> list[tuple[Apply, Array]]:
        """The atoms whose unknowns the forms hold, each with the mask of those entries."""
        columns = forms.columns[forms.columns >= self.layout.size]
        if not (columns.size and self.reader.atoms):
            return []
        nodes, starts = list(self.reader.atoms), list(self.reader.atoms.values())
        found = []
        for index in np.flatnonzero(np.bincount(np.searchsorted(starts, columns, side="right"))[1:]):
            if (mask := (forms.columns >= starts[index]) & (forms.columns < starts[index] + nodes[index].rows)).any():
                found.append((nodes[index], mask))
        return found

    def _add(self, block: _Block) -> None:
        self.blocks.append(block)
        self.rows += block.forms.width

    def _unlifted(self, forms: Coefficients) -> list[Apply]:
        found = [node for node, _ in self._atoms_in(forms) if node not in self._lifted]
        self._lifted.update(found)
        return found

    def lift_nested_atoms(self) -> None:
        """Hold each atom's unknowns above it, if a row or the cost uses them. That adds rows, which may use more."""
        forms = Coefficients.stacked([self.cost, *(block.forms for block in self.blocks)])
        covered = self._confined | {node for node, _ in self._atoms_in(forms)}
        for node in [node for node in self.reader.atoms if not node._atom.full_domain and node not in covered]:
            self._confine(node)
        pending, done = self._unlifted(self.cost), 0
        while pending or done < len(self.blocks):
            for node in pending:
                self._hold_below(node, self.reader.read(node))
            fresh, done = self.blocks[done:], len(self.blocks)
            pending = self._unlifted(Coefficients.stacked([block.forms for block in fresh]))

    def _argument(
        self, node: Apply, given: Coefficients | None = None
    ) -> tuple[ConvexAtom, Coefficients, list[Sources]]:
        """The atom and its rows, one after another. A quadratic form becomes a sum of squares, which has sources."""
        self._confined.add(node)
        forms = given or self.reader.read(node.argument)
        if given is None and not (node._atom.smooth and node._atom.full_domain):
            forms = self._probed((node, "argument"), forms)
        forms = forms.picked(row_positions(node).ravel()) if node.strided else forms
        if type(node._atom) is not atoms.QuadForm:
            return node._atom, forms, []
        if node.rows > 1:
            raise Unsupported("it holds a quadratic form of several rows")
        forms, sources = rooted(self.reader, node, forms)
        return atoms.SumSquares(), forms, [sources]

    def _minimize(self, cost: Coefficients) -> Coefficients:
        """Make rows of the atoms that can be rows, and return the rest of the cost."""
        kept, extra = np.ones(cost.rows.size, dtype=bool), []
        for node, mask in self._atoms_in(cost):
            if _row_function(node._atom, has_settings(node)) is None and type(node._atom) is not atoms.LogSumExp:
                continue
            kept &= ~mask
            weights = cost.where(mask)
            rows = weights.columns - self.reader.atoms[node]
            weights = Coefficients(rows, np.full(rows.size, CONSTANT), weights.slots, weights.values, node.rows)
            atom, forms, sources = self._argument(node)
            owners = np.repeat(np.arange(node.rows), forms.width // node.rows)
            if type(atom) is atoms.LogSumExp:
                # It is the least t - 1 + Σ exp(u - t).
                levels = self.reader.unknowns(node.rows)
                self._add(_Block(forms + levels.picked(owners).scaled(-1.0), EXP, weight=weights.picked(owners)))
                rest = levels + _filled(-1.0, node.rows)
                extra.append(self.reader.weighted(self.tape.holding(weights), rest, np.zeros(node.rows, int), 1))
                continue
            kind, softness, slopes = _row_function(atom, False)  # type: ignore[misc]
            may_vanish = (weights.slots != ONE).any() or not np.bincount(rows, weights.values, node.rows).all()
            if kind == NEG_LOG and may_vanish:
                self._add(_Block(forms.scaled(-1.0)))
            low, high = slopes or self._slopes(node, forms.width)
            if atom.quadratic and _is_uniform(weights) and (short := shortened(self.tape, forms)):
                forms, owners, sources = short[0], np.zeros(short[0].width, int), [*sources, short[1]]
            self.factors += [(self.rows, self.rows + forms.width, each) for each in sources]
            self._add(_Block(forms, kind, low, high, weights.picked(owners), softness))
        return Coefficients.total([cost.where(kept), *extra], 1)

    def _slopes(self, node: Apply, width: int) -> tuple[Given, Given]:
        if not has_settings(node):
            return node._atom.dual_interval()
        low, high = self.tape.one_by_one(lambda: np.array(node.atom.dual_interval()), node.args[1:], 2)
        return Coefficients.held_in(np.full(width, low)), Coefficients.held_in(np.full(width, high))

    def _constrain(self, constraint: Constraint) -> None:
        if isinstance(constraint, InEpigraph):
            # Its dual is in the dual cone, and so the derivative with respect to a shift the other way.
            forms = self._probed(constraint, self.reader.read(constraint.expression).scaled(-1.0)).scaled(-1.0)
            rows, heights = map(forms.picked, np.split(np.arange(forms.width), [-constraint.node.rows]))
            self._hold_below(constraint.node, heights, rows)
            return
        if not isinstance(constraint, Equality | Inequality):
            raise Unsupported("it has a semidefinite constraint")
        if constraint.expression.is_complex:
            raise Unsupported("it has a complex equation, of which one part may be only rounding")
        forms = self._probed(constraint, self.reader.read(constraint.expression))
        inside = self._atoms_in(forms)
        if len(inside) == 1 and inside[0][0].rows == forms.width:
            node, mask = inside[0]
            own = forms.where(mask)
            is_aligned = (own.columns - self.reader.atoms[node] == own.rows).all() and (own.slots == ONE).all()
            if is_aligned and ((weights := np.bincount(own.rows, own.values, own.width)) > 0).all():
                self._hold_below(node, forms.where(~mask).scaled(-1 / weights))
                return
        self._add(_Block(forms, low=-np.inf if isinstance(constraint, Equality) else 0.0))

    def _bound(self, variable: Variable) -> None:
        if variable.PSD:
            raise Unsupported("it has a semidefinite variable")
        for given, is_signed, side in zip(variable._bounds, (variable.nonneg, variable.nonpos), (-1, 1), strict=True):
            limits = [_filled(0.0, variable.size)] * is_signed
            if given is not None:
                positions = np.broadcast_to(np.arange(given.size).reshape(given.shape), variable.shape)
                limits.append(self.reader.read(given).picked(positions.ravel()))
            for limit in limits:
                own = self._probed((variable, "bounds"), self.reader.read(variable))
                self._add(_Block((own + limit.scaled(-1.0)).scaled(side)))

    def _confine(self, node: Apply) -> None:
        """An atom's domain holds even where a weight of zero has left nothing else of it."""
        if not isinstance(node._atom, Elementwise) or has_settings(node):
            self._lifted.add(node)
            self._hold_below(node, self.reader.read(node))
            return
        forms = self._argument(node)[1]
        for end, side in zip(node._atom.domain, (-1.0, 1.0), strict=True):
            if np.isfinite(end):
                self._add(_Block((forms + _filled(-end, forms.width)).scaled(side)))

    def _graph(self, atom: ConvexAtom, rows: int, width: int) -> tuple[ConeBuilder, Forms]:
        """The atom's cones, over unknowns of which the first are its argument. A loop writes the same many times."""
        key = type(atom), atom.parameters, rows, width
        if key not in self._graphs:
            builder = ConeBuilder()
            self._graphs[key] = builder, atom.graph(builder, builder.variable(rows, width))
        return self._graphs[key]

    def _hold_below(self, node: Apply, heights: Coefficients, given: Coefficients | None = None) -> None:
        """Add the rows of atom(argument) ≤ heights."""
        atom, argument, sources = self._argument(node, given)
        if not atom.has_graph or (has_settings(node) and atom is node._atom):
            raise Unsupported(f"{atom.name} has no fixed description by cones")
        heights = self._probed((node, "height"), heights)
        if type(atom) in (atoms.SumSquares, atoms.Square):
            probes = Coefficients.stacked(list(self.probes.values())).columns
            length = typical_length(self.tape, argument, heights.where(~np.isin(heights.columns, probes)))
            argument, heights = argument.scaled(1 / length), heights.scaled(1 / length**2)
            sources = [each.scaled(2 / length) for each in sources]
        builder, bounds = self._graph(atom, node.rows, argument.width // node.rows)
        unknowns = Coefficients.stacked([argument, self.reader.unknowns(builder.unknowns - argument.width)])
        tops = bounds.coefficients.tocoo()
        is_bare = np.array_equal(tops.row, np.arange(node.rows)) and (tops.data == 1).all()
        if is_bare and not bounds.constant.any() and (np.diff(tops.col, prepend=argument.width - 1) > 0).all():
            # The graph has unknowns of its own above the atom, whose place the heights can take.
            others = unknowns.where(~np.isin(unknowns.rows, tops.col))
            unknowns = others + replace(heights, rows=tops.col[heights.rows].astype(int))
        else:
            self._add(_Block(_substituted(bounds, unknowns) + heights.scaled(-1.0)))
        for membership in builder.memberships:
            forms = _substituted(membership.forms, unknowns)
            if membership.cone == "second_order":
                width = membership.forms.shape[-1]
                starts = range(self.rows, self.rows + forms.width, width)
                self.cones += [(start, start + width, type(atom) is not atoms.Norm2) for start in starts]
                self.factors += [(self.rows + 2, self.rows + width, each) for each in sources]
                self._add(_Block(forms, CONE))
            elif membership.cone in ("zero", "nonneg"):
                self._add(_Block(forms.scaled(-1.0), low=-np.inf if membership.cone == "zero" else 0.0))
            else:
                raise Unsupported(f"{atom.name} needs the {membership.cone} cone")

    def _dual_map(self, forms: Coefficients) -> tuple[sp.csr_array, dict[Hashable, slice], Array]:
        """The map from the rows' duals to the probes', their places in its result, and the entries that it took."""
        probes = Coefficients.stacked(list(self.probes.values()))
        numbers = np.full(self.reader.size + 1, -1)
        numbers[probes.columns] = probes.rows
        is_probe = numbers[forms.columns] >= 0
        own = forms.where(is_probe)
        matrix = sp.csr_array((own.values, (numbers[own.columns], own.rows)), shape=(probes.width, forms.width))
        ends = np.cumsum([probe.width for probe in self.probes.values()]).tolist()
        places = {
            key: slice(end - probe.width, end) for (key, probe), end in zip(self.probes.items(), ends, strict=True)
        }
        return matrix, places, is_probe

    def _each_row(self, values: list[Weights], dtype: type) -> Array:
        return np.repeat(np.array(values, dtype=dtype), [block.forms.width for block in self.blocks])

    def _sources(self, is_used: Array) -> tuple[list[Array], Coefficients]:
        """The factors and their sources as `RowForm` holds them, and the sources' numbers."""
        forms, errors, shares = (Coefficients.stacked([each[2][part] for each in self.factors]) for part in range(3))
        matrix = forms.where((forms.columns != CONSTANT) & is_used[forms.columns])
        rows, columns, places = paired(matrix.rows, (is_used.cumsum() - 1)[matrix.columns])
        ends = np.cumsum([0, *(sources.forms.width for *_, sources in self.factors)])
        factors = np.reshape([(*each[:2], *ends[at : at + 2]) for at, each in enumerate(self.factors)], (-1, 4))
        parts = enumerate((forms.where(forms.columns == CONSTANT), errors, shares))
        numbers = [
            replace(matrix, rows=places),
            *(replace(each, rows=rows.size + 3 * each.rows + at) for at, each in parts),
        ]
        structure = factors, np.searchsorted(rows, np.arange(forms.width + 1)), columns
        return [part.astype(np.uint32) for part in structure], Coefficients.total(numbers, rows.size + 3 * forms.width)

    def template(self) -> Template:
        if not self.blocks:
            raise Unsupported("it has no rows")
        forms, cost = Coefficients.stacked([block.forms for block in self.blocks]), self.cost
        dual_map, dual_places, is_probe = self._dual_map(forms)
        matrix = forms.where(~is_probe & (forms.columns != CONSTANT))
        linear = cost.where(cost.columns != CONSTANT)
        is_used = np.arange(self.reader.size) < self.layout.size
        is_used[matrix.columns] = is_used[linear.columns] = True
        renumbered = is_used.cumsum() - 1
        rows, columns, places = paired(matrix.rows, renumbered[matrix.columns])
        cones = np.array(self.cones, dtype=np.int64).reshape(-1, 3)
        factors, sources = self._sources(is_used)
        form = RowForm(
            np.searchsorted(rows, np.arange(self.rows + 1)).astype(np.uint32),
            columns.astype(np.uint32),
            self._each_row([block.kind for block in self.blocks], np.int8),
            self._each_row([block.softness for block in self.blocks], float),
            cones[:, :2].astype(np.uint32, order="C"),
            cones[:, 2] > 0,
            *factors,
        )
        fields = [
            replace(linear, rows=renumbered[linear.columns], width=int(is_used.sum())),
            cost.where(cost.columns == CONSTANT),
            replace(matrix, rows=places, width=rows.size),
            forms.where(forms.columns == CONSTANT),
            *(
                Coefficients.stacked([_filled(getattr(block, name), block.forms.width) for block in self.blocks])
                for name in ("weight", "low", "high")
            ),
            sources,
        ]
        return Template(form, fields, self.tape, self.layout, dual_map, dual_places)


def lower_parametric(model: Model) -> Template:
    """The model must have passed the convexity rules. Raises `Unsupported` if it has no row form."""
    with np.errstate(all="ignore"):
        lowering = _Lowering(model)
        lowering.lift_nested_atoms()
        return lowering.template()
