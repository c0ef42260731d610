"""The split, as users see it: their own summands and constraints in the places f, g and h."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from compose.arrays import Array
from compose.backends.splits.arguments import as_vector
from compose.backends.splits.pieces import LINEAR, Pieces, Place
from compose.backends.splits.stack import without_prox
from compose.canonical.model import Compiled, Model
from compose.errors import PlanningError
from compose.expressions import Constraint, Expression, Variable, additive_terms, latex, short, walk
from compose.report.notebook import Latex

#: A part with more terms shows the first of them.
MOST_SHOWN = 6
_ROLES: dict[Place, str] = {"f": "smooth", "g": "prox", "h": "composed"}


class Split(Pieces):
    """The model as min f(x) + g(x) + h(Kx), over one flat vector of `size` entries, at the parameters' present values.

    f has `value`, `gradient`, `lipschitz` and `strong_convexity`. g and h have `value`, `prox` and `conjugate`, and so
    has f where they exist. K is a SciPy LinearOperator with a `norm`. Each counts its `applications`.
    """

    def __init__(self, model: Model, compiled: Compiled, placed: Mapping[int, Place]) -> None:
        """`placed` has the places that the user chose, by the numbers that the terms' sources use."""
        self._model, self._layout, self._placed = model, compiled.lowered.layout, placed
        self._sources = _sources(model)
        form, chosen = compiled.regrouped.form, {}
        groups = {LINEAR: _linear_sources(model), **{i: term.sources for i, term in enumerate(form.terms)}}
        for index, sources in groups.items():
            if places := {placed[source] for source in sources if source in placed}:
                chosen[index] = places.pop()
                if places or not all(source in placed for source in sources):
                    texts = " and ".join(map(self._text, sources[:MOST_SHOWN]))
                    raise PlanningError(f"{texts} are joined into one term, so they can only move together.")
        super().__init__(form, chosen)
        for index, place in chosen.items():
            if reason := self._misfit(index, place):
                raise PlanningError(f"{self._words([index])} cannot go in {place}: {reason}")

    def _misfit(self, index: int, place: Place) -> str | None:
        if index == LINEAR:
            return "it is linear. Put it in f or in g." if place == "h" else None
        if place == "f" and not self._form.terms[index].function.smooth:
            return "it has no gradient. Put it in g or in h."
        if place == "g" and not self.g._total.has_prox:
            return f"g would have no prox, because {self._obstacle(self.g._total)}. Put a term in h."
        return without_prox(self._form, [index]) if place == "h" else None

    def values(self, x: Any) -> dict[Variable, Array]:
        """The model's variables at a flat x."""
        x = as_vector(x, self.size, "The argument of split.values")
        return {variable: self._layout.read(x, variable)[()] for variable in self._model.variables}

    def _text(self, source: int, write: Any = short) -> str:
        node, sign = self._sources[source]
        if source >= len(self._sources) - len(self._model.variables):
            return ("the domain of " if write is short else r"\operatorname{dom} ") + write(node)
        return write(node if sign > 0 else -node)

    def _held(self, indices: Iterable[int]) -> list[int]:
        """The sources of these terms."""
        groups = (_linear_sources(self._model) if i == LINEAR else self._form.terms[i].sources for i in indices)
        return sorted({source for group in groups for source in group if source < len(self._sources)})

    def _words(self, indices: Sequence[int]) -> str:
        held = self._held(indices)
        texts = [*map(self._text, held[:MOST_SHOWN]), *["others"] * (len(held) > MOST_SHOWN)]
        return " and ".join(texts) or "the linear term"

    def _contents(self, place: Place, write: Any = short) -> list[str]:
        held = self._held(index for index, where in self._places.items() if where == place)
        texts = [self._text(source, write) for source in held[:MOST_SHOWN]]
        return texts + ["..."] * (len(held) > MOST_SHOWN)

    def _rows(self) -> list[tuple[str, str]]:
        return [(place, ", ".join(self._contents(place)) or "0") for place in _ROLES]

    def __repr__(self) -> str:
        rows = [("part", "role", "applications", "holds")]
        for (place, role), (_, holds) in zip(_ROLES.items(), self._rows(), strict=True):
            rows.append((place, role, str(getattr(self, place).applications), holds))
        shape = "{}x{}".format(*self.K.shape)
        rows.append(("K", "linear", str(self.K.applications), f"{shape}, the maps of h" if self.h else "none"))
        lines = (f"{part:<4}  {role:<8}  {count:>12}  {holds}" for part, role, count, holds in rows)
        return "\n".join([f"minimise f(x) + g(x) + h(Kx) over {self.size} entries", *lines])

    def _repr_latex_(self) -> str:
        rows = [rf"&\underset{{x \in \mathbb{{R}}^{{{self.size}}}}}{{\text{{minimise}}}}\quad f(x) + g(x) + h(Kx)"]
        for place, name in zip(_ROLES, ("f(x)", "g(x)", "h(Kx)"), strict=True):
            rows.append(rf"{name}:\quad &" + (r",\qquad ".join(self._contents(place, latex)) or "0"))
        rows += [r"K:\quad &{} \times {}".format(*self.K.shape)] * bool(self.h)
        return Latex("\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}")._repr_latex_()


def _sources(model: Model) -> list[tuple[Any, int]]:
    """The summands with their signs in the minimised objective, then the constraints, then the variables."""
    summands = [(node, sign * model.objective.sign) for node, sign in model.summands]
    return summands + [(each, 1) for each in (*dict.fromkeys(model.constraints), *model.variables)]


def _linear_sources(model: Model) -> tuple[int, ...]:
    return tuple(at for at, (node, _) in enumerate(model.summands) if node.is_affine() and not node.is_constant())


def _find(model: Model, given: Any) -> list[int]:
    """A constraint; a variable, for its bounds; or summands, which may be named without their weights."""
    if not isinstance(given, Expression | Constraint):
        raise PlanningError(f"A split takes the model's own summands and constraints, not {given!r:.60}.")
    sources, found = _sources(model), []
    for part in [node for node, _ in additive_terms(given)] if isinstance(given, Expression) else [given]:
        same = [at for at, (node, _) in enumerate(sources) if node is part]
        if not same and isinstance(part, Expression) and not part.is_constant():
            same = [at for at, (node, _) in enumerate(model.summands) if any(each is part for each in walk([node]))]
            same = [at for at in same if model.summands[at][0].is_affine() == part.is_affine()]
        if not same:
            raise PlanningError(
                f"{short(part)} is not a summand or a constraint of this problem. Give the term a name, and use that "
                "same object in the problem and in the split."
            )
        found += same
    return found


def placement(model: Model, wishes: Mapping[Place, Any]) -> dict[int, Place]:
    """The place of each summand and constraint that is named in `wishes`."""
    placed: dict[int, Place] = {}
    for place, wish in wishes.items():
        for given in wish if isinstance(wish, list | tuple | set) else [] if wish is None else [wish]:
            for source in _find(model, given):
                if placed.setdefault(source, place) != place:
                    raise PlanningError(f"{short(given)} cannot go in both {placed[source]} and {place}.")
    return placed


def split_for(model: Model, compiled: Compiled, given: Any) -> Split:
    """The split that a solve runs on: the user's, made again if the parameters have changed, or the usual one."""
    if given is None:
        return Split(model, compiled, {})
    if not isinstance(given, Split) or given._model is not model:
        raise PlanningError(f"split must come from this problem's own split(), and {given!r:.40} does not.")
    return given if given._form is compiled.regrouped.form else Split(model, compiled, given._placed)
