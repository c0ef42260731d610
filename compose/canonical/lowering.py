"""The canonicalizer: from an objective and constraints to a form."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, compact, dot, unflatten
from compose.atoms import Abs, ConvexAtom, Norm1, Square, SumSquares
from compose.canonical.affine import Affine, constant_coordinates, distribute, linearize
from compose.canonical.form import Definition, Form, Point, Term
from compose.canonical.layout import Layout
from compose.canonical.rounding import (
    drop_cancelled_costs,
    faint_parts,
    without_rounding_columns,
    without_rounding_rows,
)
from compose.canonical.states import unstable_states
from compose.expressions import (
    Apply,
    Constraint,
    Equality,
    Expression,
    GroupSum,
    InEpigraph,
    Inequality,
    Variable,
    walk,
)
from compose.expressions.row_constraints import RowConstraint
from compose.expressions.row_totals import RowLoss
from compose.functions import Box, Epigraph, Function, GroupNorm, PSDCone, Sublevel, WeightedSum
from compose.functions.distributed import DistributedBounds, DistributedLoss
from compose.operators import Operator, diagonal, scale

#: A constraint's multipliers, from its term's argument and dual.
Reader = Callable[[Array, Array], Array]
#: An atom's node with "argument", or a variable with "bounds" or "PSD".
Origin = tuple[Expression, str]

#: Σ wᵢ atom(uᵢ) is the second atom of the whole vector (wᵢ^power uᵢ), whose sublevel sets are balls.
_TOTALS: dict[type, tuple[ConvexAtom, float]] = {Abs: (Norm1(), 1.0), Square: (SumSquares(), 0.5)}


@dataclass(frozen=True)
class Lowered:
    """A form, and the way from its points back to the model's variables and multipliers."""

    form: Form
    layout: Layout
    readers: list[tuple[Constraint, int, Reader]]
    #: What each term stands for, unless it is a plain constraint, and the factor by which its argument was scaled.
    origins: list[tuple[Origin, Weights] | None]
    #: The constraints on distributed rows, each with its terms.
    row_constraints: dict[Constraint, range]

    def inner_duals(self, duals: Sequence[Array | None]) -> dict[Origin, Array]:
        """The duals that are no constraint's multipliers, from the terms' duals, which may have a leading axis."""
        found: dict[Origin, Array] = {}
        for entry, dual in zip(self.origins, duals, strict=True):
            if entry is not None and dual is not None:
                (node, role), factor = entry
                width = (node.args[0] if role == "argument" else node).width
                found[node, role] = found.get((node, role), 0.0) + factor * dual[..., :width]
        return found

    def multipliers(self, point: Point) -> list[tuple[Constraint, Array | None]]:
        found: list[tuple[Constraint, Array | None]] = []
        for constraint, index, reader in self.readers:
            dual, expression = point.duals[index], constraint.expression
            if dual is not None:
                flat = np.array(reader(self.form.terms[index].argument(point.x), dual))
                dual = unflatten(flat, expression.shape, expression.is_complex)
            found.append((constraint, dual))
        return found


class Canonicalizer:
    """Lowers one model, again whenever its parameters change. Parts without parameters keep their operators.

    The terms' sources number the summands, then the constraints, then the variables (for their attributes).
    The `states` get variables of their own.
    """

    def __init__(
        self,
        summands: Sequence[tuple[Expression, float]],
        constraints: Sequence[Constraint],
        variables: Sequence[Variable],
        states: Collection[Expression],
    ) -> None:
        self.summands, self.constraints, self.variables, self.states = summands, constraints, variables, states
        self._affines: dict[Expression, Affine] = {}
        self._operators: dict[Affine, Operator] = {}
        self._blocks: tuple[range, ...] = ()
        self._origins: dict[Function, tuple[Origin, Weights]] = {}
        self._on_rows = {each: RowConstraint(each) for each in constraints if each.expression._distributed}

    def lower(self) -> Lowered:
        self._origins = {}
        self._affines = {node: affine for node, affine in self._affines.items() if not node.has_parameters}
        pending: list[tuple[Function, Affine, int]] = []
        affine_states = [state for state in self.states if state.is_affine()]
        totals = {leaf: np.zeros(leaf.width) for leaf in (*self.variables, *affine_states)}
        constant = 0.0
        for source, (summand, sign) in enumerate(self.summands):
            for leaf, weights in distribute(summand, sign, totals):
                if leaf.is_constant():
                    constant += dot(weights, constant_coordinates(leaf))
                else:
                    pending += self._weighted(leaf, weights, source)
        drop_cancelled_costs(totals, self.summands)
        readers, row_constraints = [], {}
        for source, constraint in enumerate(self.constraints, len(self.summands)):
            budget.check()
            if constraint in self._on_rows:
                sides, is_equation = self._on_rows[constraint].sides(), isinstance(constraint, Equality)
                row_constraints[constraint] = range(len(pending), len(pending) + len(sides))
                pending += [(DistributedBounds(rows, is_equation), self._affine(of), source) for rows, of in sides]
                continue
            function, affine, reader = self._indicator(constraint)
            readers.append((constraint, len(pending), reader))
            pending.append((function, affine, source))
        for source, variable in enumerate(self.variables, len(self.summands) + len(self.constraints)):
            budget.check()
            for function in _attributes(variable):
                role = "bounds" if isinstance(function, Box) else "PSD"
                pending.append((self._noted(function, variable, role), self._affine(variable), source))
        maps = self._define(pending, [state for state in affine_states if totals[state].any()])
        layout = Layout(self.variables, maps)
        linear = np.zeros(layout.size)
        for leaf, weights in totals.items():
            if weights.any():
                layout.write(linear, leaf, weights)
        if layout.complex_parts is not None:
            linear[faint_parts(np.abs(linear), layout.complex_parts)] = 0.0
        origins = [self._origins.get(function) for function, _, _ in pending]
        form = self._place(pending, maps, layout, linear, constant)
        is_complex = {index: constraint.expression.is_complex for constraint, index, _ in readers}
        return Lowered(without_rounding_rows(form, is_complex), layout, readers, origins, row_constraints)

    def _noted(self, function: Function, node: Expression, role: str = "argument", factor: Weights = 1.0) -> Function:
        self._origins[function] = (node, role), factor
        return function

    def _affine(self, node: Expression) -> Affine:
        return Affine.of(node) if node in self.states else self._linearized(node)

    def _linearized(self, node: Expression) -> Affine:
        if node not in self._affines:
            self._affines[node] = linearize(node, self.states)
        return self._affines[node]

    def _weighted(self, leaf: Expression, weights: Array, source: int) -> list[tuple[Function, Affine, int]]:
        if isinstance(leaf, GroupSum):
            if leaf.argument.is_affine() and weights[0] > 0:
                norms = self._noted(GroupNorm(leaf.labels, weights[0] * leaf.weights), leaf)
                return [(norms, self._affine(leaf.argument), source)]
            leaves = distribute(leaf.body, weights[0], {})
            return [term for atom, shares in leaves for term in self._weighted(atom, shares, source)]
        if isinstance(leaf, RowLoss):
            loss = DistributedLoss(leaf.rows, float(weights[0]))
            return [(loss, self._affine(leaf.argument), source)] if weights[0] > 0 else []
        assert isinstance(leaf, Apply)
        # The convexity rules make the weights nonnegative, but for rounding in a fast transform.
        shares = compact(weights)
        shares = shares if np.min(shares) >= 0 else compact(np.maximum(weights, 0.0))
        function = WeightedSum(leaf.atom, shares, leaf.rows, leaf.row_width, leaf.strided)
        if not np.any(shares) and function.full_domain and leaf.argument.is_affine():
            return []
        return [(self._noted(function, leaf), self._affine(leaf.argument), source)]

    def _indicator(self, constraint: Constraint) -> tuple[Function, Affine, Reader]:
        affine = self._affine(constraint.expression)
        if isinstance(constraint, InEpigraph):
            node = constraint.node
            return Epigraph(node.atom, node.rows, node.row_width, node.strided), affine, lambda u, y: -y
        if not isinstance(constraint, Equality | Inequality):
            return PSDCone(constraint.shape[0]), affine, lambda u, y: -y
        if direct := self._direct_indicator(affine):
            return direct
        upper = compact(0.0 - affine.shift)
        box = Box(upper if isinstance(constraint, Equality) else -np.inf, upper, affine.width)
        return box, replace(affine, offset=None), lambda u, y: y

    def _direct_indicator(self, affine: Affine) -> tuple[Function, Affine, Reader] | None:
        """weight · atom + rest ≤ 0 as a sublevel set or an epigraph, which needs no new variable."""
        nodes = [leaf for leaf in affine.parts if isinstance(leaf, Apply)]
        if len(nodes) != 1 or not np.isfinite(affine.shift).all():
            return None
        node, weighting = nodes[0], affine.parts[nodes[0]]
        atom, argument, strided = node.atom, self._affine(node.argument), node.strided
        weights = weighting.adjoint(np.ones(affine.width))
        if not (weights > 0).all():
            return None
        factor: Weights = 1.0
        if affine.width == 1 < node.rows and type(atom) in _TOTALS:
            atom, power = _TOTALS[type(atom)]
            shares, weights, strided = weights / weights.max(), weights.max(keepdims=True), False
            factor = shares**power
            argument = argument if shares.min() == 1 else argument.mapped(diagonal(shares**power))
        elif (select := weighting.selection()) is None or not np.array_equal(select.index, np.arange(node.rows)):
            return None
        rows, width = affine.width, argument.width // affine.width
        rest = replace(affine, parts={leaf: part for leaf, part in affine.parts.items() if leaf is not node})
        ceiling = rest.mapped(diagonal(-1 / weights))
        if not ceiling.parts and Sublevel.has_interior(atom, ceiling.shift, width):
            sublevel = Sublevel(atom, ceiling.shift, rows, width, strided)
            return (
                self._noted(sublevel, node, factor=factor),
                argument,
                lambda u, y: sublevel.multipliers(u, y) / weights,
            )
        epigraph = self._noted(Epigraph(atom, rows, width, strided), node, factor=factor)
        return epigraph, argument.above(ceiling), lambda u, y: -y[-rows:] / weights

    def _define(
        self, pending: list[tuple[Function, Affine, int]], in_cost: list[Expression]
    ) -> dict[Expression, Affine]:
        """Give each nested atom a variable that lies above it, and each state one that equals it.

        Returns the atoms' arguments and the states' steps, innermost first.
        """
        sources = dict.fromkeys(in_cost, 0)
        sources |= {leaf: source for _, affine, source in pending for leaf in self._undefined(affine)}
        maps: dict[Expression, Affine] = {}

        def nested(node: Expression) -> list[Expression]:
            maps[node] = self._affine(node.argument) if isinstance(node, Apply) else self._linearized(node)
            inner = self._undefined(maps[node])
            sources.update({leaf: sources[node] for leaf in inner if leaf not in sources})
            return inner

        maps = {node: maps[node] for node in walk(list(sources), nested)}
        for node, affine in maps.items():
            budget.check()
            if isinstance(node, Apply):
                epigraph = self._noted(Epigraph(node.atom, node.rows, node.row_width, node.strided), node)
                pending.append((epigraph, affine.above(Affine.of(node)), sources[node]))
            else:
                shift, negated = compact(affine.shift), {leaf: scale(part, -1) for leaf, part in affine.parts.items()}
                equation = Affine(negated | Affine.of(node).parts, None, node.width)
                pending.append((Box(shift, shift, node.width), equation, sources[node]))
        return maps

    def _undefined(self, affine: Affine) -> list[Expression]:
        return [leaf for leaf in affine.parts if isinstance(leaf, Apply) or leaf in self.states]

    def _place(
        self,
        pending: list[tuple[Function, Affine, int]],
        maps: dict[Expression, Affine],
        layout: Layout,
        linear: Array,
        constant: float,
    ) -> Form:
        blocks = tuple(layout.blocks.values())
        known, self._operators = self._operators if blocks == self._blocks else {}, {}
        self._blocks = blocks

        def placed(affine: Affine) -> Operator:
            found = layout.operator(affine)
            return found if layout.complex_parts is None else without_rounding_columns(found, layout.complex_parts)

        def operator(affine: Affine) -> Operator:
            budget.check()
            if affine not in self._operators:
                self._operators[affine] = known.get(affine) or placed(affine)
            return self._operators[affine]

        terms = tuple(
            Term(function, operator(affine), affine.offset, (source,)) for function, affine, source in pending
        )
        # A point is judged with its states rolled out from its inputs. Unstable ones are only held to their equations.
        unstable = unstable_states({node: affine for node, affine in maps.items() if node in self.states})
        definitions = []
        for node, affine in maps.items():
            atom, strided = (node.atom, node.strided) if isinstance(node, Apply) else (None, False)
            if node not in unstable:
                definitions.append(Definition(layout.blocks[node], atom, operator(affine), affine.offset, strided))
        return Form(terms, linear, constant, blocks, tuple(definitions))


def _attributes(variable: Variable) -> list[Function]:
    functions: list[Function] = [PSDCone(variable.shape[0])] if variable.PSD else []
    lower, upper = variable.lower, variable.upper
    # One box for each side, since bounds that are parameters may cross.
    if lower is not None:
        functions.append(Box(compact(lower), np.inf, variable.width))
    if upper is not None:
        functions.append(Box(-np.inf, compact(upper), variable.width))
    return functions
