"""What a PyTorch layer does on NumPy arrays: a problem as a map from some parameters to some variables."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends import active_set
from compose.canonical.affine import linearize
from compose.derivatives import Points, Solutions
from compose.derivatives.graph import graph_of
from compose.derivatives.products import coordinates, shaped
from compose.errors import ComposeWarning, DataError, DerivativeError, ShapeError
from compose.expressions import Expression, Parameter, Variable, check_convexity
from compose.expressions.base import UsageError
from compose.language import sum_squares
from compose.problem import Problem
from compose.solve.instances import preserved
from compose.solve.settings import ACTIVE_SET, Settings


def _own(given: Any, known: Sequence[tuple[Any, Any]], kind: str) -> list[Any]:
    """What stands for each of the given leaves; `known` pairs a user's leaf with that."""
    if not isinstance(given, Iterable) or hasattr(given, "shape"):
        raise UsageError(f"torch_layer needs a list of {kind}s, not {given!r:.60}.")
    own = {id(leaf): stand_in for leaf, stand_in in known}
    found = []
    for leaf in given:
        if id(leaf) not in own:
            raise DataError(f"{leaf!r:.60} is not a {kind} of this problem. Pass a {kind.title()} that it uses.")
        found.append(own[id(leaf)])
    if not found:
        raise UsageError(f"torch_layer needs at least one {kind}.")
    return found


def _load_solver() -> None:
    """Numba's wait for the cached solver of batches belongs to building a layer, not to its first call."""
    if active_set.is_cached() and not active_set.is_loaded():
        x, point = Variable(1), Parameter(1)
        Problem(sum_squares(x - point), [x >= 0]).batch({point: [[1.0]]}, method=ACTIVE_SET)


class SolutionMap:
    """It solves a problem of its own, and leaves the user's values, duals and status as they are."""

    def __init__(self, problem: Any, parameters: Any, variables: Any, options: Mapping[str, Any]) -> None:
        if not isinstance(problem, Problem):
            if not type(problem).__module__.startswith("cvxpy"):
                raise UsageError(f"torch_layer needs a compose or a CVXPY problem, not {problem!r:.60}.")
            from compose.interop.cvxpy_bridge import from_cvxpy

            problem = from_cvxpy(problem)
        Settings(**options)
        links, self._options = getattr(problem, "_parameter_links", ()), dict(options)
        known = [(each, each) for each in (*problem.parameters(), *problem.variables())]
        inputs = [pair for pair in known if isinstance(pair[0], Parameter)]
        outputs = known[len(inputs) :] + [(x.source, x.expression) for x in getattr(problem, "_variable_links", ())]
        self.parameters: list[Parameter] = _own(
            parameters, inputs + [(x.source, x.parameter) for x in links], "parameter"
        )
        self.outputs: list[Expression] = _own(variables, outputs, "variable")
        if len(set(self.parameters)) < len(self.parameters):
            raise UsageError("torch_layer was given one parameter twice. List each of them once.")
        listed = [link for link in links if link.parameter in set(self.parameters)]
        self._other_links = [link for link in links if link not in listed]
        self._refuse_hidden_uses(problem, {id(link.source) for link in listed})
        declared = {link.parameter for link in listed if link.source.ndim == 2 and link.source.is_symmetric()}
        #: For each parameter, whether only symmetric values are allowed.
        self.is_symmetric = [each.symmetric or (each in declared and not each.is_complex) for each in self.parameters]
        self._problem = Problem(problem.objective, problem.constraints)
        # A CVXPY variable with a structure of its own is a linear map of compose's variables.
        used = set(self._problem.variables())
        self._maps = [{v: op for v, op in linearize(each).parts.items() if v in used} for each in self.outputs]
        check_convexity(problem.objective, problem.constraints)
        graph_of(self._problem._model)
        _load_solver()

    def _refuse_hidden_uses(self, problem: Problem, listed: set[int]) -> None:
        hidden = [link.source for link in self._other_links] + [each for each, _ in getattr(problem, "_frozen", ())]
        for node in hidden:
            if not listed.isdisjoint(map(id, node.parameters())):
                raise DerivativeError(
                    f"compose cannot differentiate CVXPY's {str(node):.60} in its parameters. Make it a Parameter of "
                    "its own, and compute its value in PyTorch."
                )

    def _count(self, values: Sequence[Array]) -> int | None:
        """The length of the batch, or None if no value has a leading axis."""
        lengths = {}
        for parameter, value in zip(self.parameters, values, strict=True):
            if value.ndim == parameter.ndim + 1 and value.shape[1:] == parameter.shape:
                lengths[len(value)] = parameter
            elif value.shape != parameter.shape:
                raise ShapeError(
                    f"{parameter.name} has shape {parameter.shape}, but its tensor has {value.shape}. It may have "
                    "one more axis, the leading one, for a batch."
                )
        if len(lengths) > 1:
            sizes = " and ".join(f"{length} for {parameter.name}" for length, parameter in lengths.items())
            raise ShapeError(f"The tensors' batch axes must be equally long, but they are {sizes}.")
        return next(iter(lengths), None)

    def solved(self, values: Sequence[Array], options: Mapping[str, Any], needs_derivative: bool) -> "Solved":
        problem, count, options = self._problem, self._count(values), {**self._options, **options}
        model, given = problem._model, dict(zip(self.parameters, values, strict=True))
        stacks = {each: np.array(value) for each, value in given.items() if value.ndim > each.ndim}
        if count == 0:
            return Solved(self, None, given, count)
        for link in self._other_links:
            link.read()
        with preserved(model):
            for parameter in given.keys() - stacks.keys():
                parameter.value = given[parameter]
            with warnings.catch_warnings():
                # A status other than optimal is an error here.
                warnings.filterwarnings("ignore", r"Of \d+ instances|\w+: ", ComposeWarning)
                points = self._batch(stacks, options) if stacks else self._one(options)
            wanted = {variable for parts in self._maps for variable in parts}
            used = {each: stacks[each] for each in model.parameters if each in stacks}
            again = problem.batch if needs_derivative else None
            return Solved(self, Solutions(model, used, points, wanted, again), given, count)  # type: ignore[arg-type]

    def _one(self, options: Mapping[str, Any]) -> Points:
        problem = self._problem
        problem.solve(**options, requires_grad=True)
        if problem.status != "optimal":
            raise DerivativeError(
                f"The layer's problem has the status {problem.status}, so it has no solution to give."
            )
        return problem._last_solve.points

    def _batch(self, stacks: Mapping[Parameter, Array], options: Mapping[str, Any]) -> Points:
        batch = self._problem.batch(stacks, **options, requires_grad=True)
        if (failed := np.flatnonzero(batch.status != "optimal")).size:
            others = f", and {failed.size - 1} more are not optimal either" * (failed.size > 1)
            raise DerivativeError(
                f"Instance {failed[0]} of the batch has the status {batch.status[failed[0]]}{others}."
            )
        return Points.of_batch(self._problem._model, batch)

    def read(self, found: Mapping[Any, Array], count: int) -> list[Array]:
        """The outputs, from the problem's variables."""
        results = []
        for output, parts in zip(self.outputs, self._maps, strict=True):
            images = (op.apply_many(coordinates(found[each], each).T).T for each, op in parts.items() if count)
            results.append(shaped(sum(images, np.zeros((count, output.width))), output))
        return results

    def pulled_back(self, gradients: Sequence[Array], count: int) -> dict[Any, Array]:
        """The adjoint of `read`."""
        totals: dict[Any, Array] = {}
        for output, parts, gradient in zip(self.outputs, self._maps, gradients, strict=True):
            rows = coordinates(gradient.reshape(count, *output.shape), output)
            for each, operator in parts.items():
                totals[each] = totals.get(each, 0.0) + shaped(operator.adjoint_many(rows.T).T, each)
        return totals


class Solved:
    """One forward call. Arrays have the shapes of its tensors. An empty batch has no `solutions`."""

    def __init__(
        self, source: SolutionMap, solutions: Solutions | None, given: Mapping[Parameter, Array], count: int | None
    ) -> None:
        self._source, self._solutions, self._is_batch = source, solutions, count is not None
        self._count, self._shapes = 1 if count is None else count, {each: value.shape for each, value in given.items()}

    def _outputs(self, found: Mapping[Any, Array]) -> list[Array]:
        return [stack if self._is_batch else stack[0, ...] for stack in self._source.read(found, self._count)]

    def values(self) -> list[Array]:
        return self._outputs(self._solutions.values if self._solutions else {})

    def derivative(self, deltas: Mapping[Parameter, Array]) -> list[Array]:
        if self._solutions is None:
            return self.values()
        self._solutions.warn(deltas, stacklevel=2)
        return self._outputs(self._solutions.derivative(deltas))

    def adjoint(self, gradients: Sequence[Array], wanted: Sequence[Parameter]) -> dict[Parameter, Array]:
        if self._solutions is None:
            return {each: np.zeros(self._shapes[each]) for each in wanted}
        self._solutions.warn(wanted, stacklevel=2)
        return self._solutions.adjoint(self._source.pulled_back(gradients, self._count), wanted)
