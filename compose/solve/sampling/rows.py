"""All the distributed terms of a form: the passes over them, and the forms in memory that stand for the whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form, Point
from compose.canonical.lowering import Lowered
from compose.canonical.rounding import without_rounding_rows
from compose.expressions import Constraint
from compose.functions.distributed import DistributedRows
from compose.functions.row_probes import Probe
from compose.functions.row_sample import Sample
from compose.operators.distributed import JointTables, scattered
from compose.solve.sampling.terms import RowTerm, View

#: A multiple of any direction that lies beyond all data, and whose square is still a double.
FAR = 1e60


def _row_terms(form: Form) -> list[RowTerm]:
    found = [index for index, term in enumerate(form.terms) if term.function.distributed]
    return [RowTerm(index, form.terms[index], len(found)) for index in found]


def suits_sampling(form: Form, has_choice: bool) -> bool:
    """Only samples solve what is not smooth. Smooth losses may also take a pass for each gradient."""
    terms = _row_terms(form)
    if not all(each.term.function.smooth for each in terms):
        return True
    return bool(terms) and has_choice and not any(each.is_too_wide for each in terms)


@dataclass(frozen=True, eq=False)
class Anchor:
    """A point, and what a pass found there."""

    x: Array
    views: list[View]


@dataclass
class Held:
    """What the client knows of the rows. It serves later solves, for as long as the rows are the same."""

    rows: list[DistributedRows] = field(default_factory=list)
    tables: JointTables | None = None
    samples: list[Sample] = field(default_factory=list)
    anchor: Anchor | None = None
    #: The passes since the first sample was drawn. Each has its own random numbers.
    passes: int = 0


@dataclass(frozen=True)
class SampledLowered(Lowered):
    """A form with samples for its distributed terms. The rows that were left out have a multiplier of zero."""

    #: By the index of a term: where its rows are among all, and how those are cut.
    places: dict[int, tuple[Array, tuple[int, ...]]]

    def multipliers(self, point: Point) -> list[tuple[Constraint, Any]]:
        found = super().multipliers(point)
        for constraint, indices in self.row_constraints.items():
            duals = [y for y in point.duals[indices.start : indices.stop] if y is not None]
            lazy = None
            if len(duals) == len(indices):
                positions = np.concatenate([self.places[index][0] for index in indices])
                values = np.concatenate(duals).reshape(positions.size, constraint.size // constraint.shape[0])
                lazy = scattered(values, positions, self.places[indices.start][1]).reshape(constraint.shape)
            found.append((constraint, lazy))
        return found


class SampledRows:
    def __init__(self, form: Form, held: Held) -> None:
        self.form, self.held, self.terms = form, held, _row_terms(form)
        self._local = replace(form, terms=tuple(term for term in form.terms if not term.function.distributed))
        if held.rows != (rows := [each.rows for each in self.terms]):
            held.rows, held.tables, held.samples = rows, JointTables([each.table for each in self.terms]), []

    def _reduce(self, jobs: Sequence[Any]) -> list[Any]:
        assert self.held.tables is not None
        return self.held.tables.reduce(jobs)

    def prepare(self, warm: bool) -> None:
        """Have a first sample, unless there is a later one to start from."""
        held = self.held
        if not held.samples or (held.passes and not warm):
            held.samples, held.anchor, held.passes = [], None, 0
            held.samples = [draw.sample() for (draw,) in self._reduce([each.first_job() for each in self.terms])]

    @property
    def is_complete(self) -> bool:
        """Whether the client has every row."""
        pairs = zip(self.terms, self.held.samples, strict=True)
        return not self.held.passes and all(sample.size == each.table.rows for each, sample in pairs)

    @property
    def has_losses(self) -> bool:
        return any(each.is_loss for each in self.terms)

    @property
    def least_share(self) -> float:
        """Of a loss's rows, in its sample."""
        pairs = zip(self.terms, self.held.samples, strict=True)
        return min((sample.size / each.table.rows for each, sample in pairs if each.is_loss), default=1.0)

    def views(self, probes: list[Probe]) -> list[View]:
        """One pass."""
        self.held.passes += 1
        found = []
        for probe, (value, slack, gradient, violated, draw) in zip(probes, self._reduce(probes), strict=True):
            sample = draw.sample()
            found.append(View(probe, value, slack, gradient, violated == np.count_nonzero(sample.keys < 0), sample))
        return found

    def along(self, direction: Array) -> Form | None:
        """One pass: a form in memory that falls as the whole does, far along a direction. None if a row ends it."""
        totals = self._reduce([each.far_job(FAR * direction) for each in self.terms])
        slope = sum((each.weight or 1.0) * value for each, (value,) in zip(self.terms, totals, strict=True)) / FAR
        linear = self.form.linear + slope * direction / (direction @ direction)
        return replace(self._local, linear=linear) if math.isfinite(slope) else None

    def objective(self, anchor: Anchor) -> float:
        losses = (each.weight * view.value for each, view in zip(self.terms, anchor.views, strict=True))
        return self._local.objective(anchor.x) + sum(losses)

    def scale(self, objective: float) -> float:
        """Its size with or without the model's constant, whichever is smaller."""
        return min(abs(objective), abs(objective - self.form.constant))

    def are_nil(self, anchor: Anchor, level: float) -> bool:
        """Whether the losses are never negative, and add up to no more than this."""
        pairs = [(each, view) for each, view in zip(self.terms, anchor.views, strict=True) if each.model.atom]
        is_nonneg = all(each.model.atom and each.model.atom.nonneg for each, _ in pairs)
        return is_nonneg and sum(each.weight * view.value for each, view in pairs) <= level

    @property
    def can_level_off(self) -> bool:
        return any(each.is_loss and not each.term.function.polyhedral for each in self.terms)

    @property
    def row_loss(self) -> float:
        """The least among the losses of an average row where its argument is zero."""
        pairs = zip(self.terms, self.held.samples, strict=True)
        return min((each.row_loss(sample) for each, sample in pairs if each.is_loss), default=0.0)

    def slack(self, anchor: Anchor) -> float:
        return sum(each.slack(view) for each, view in zip(self.terms, anchor.views, strict=True) if each.is_loss)

    def estimate(self, anchor: Anchor | None) -> Form:
        """Each row stands for those that were not drawn. At the anchor, the value and the slope are the whole's."""
        return self._formed(self.held.samples, [sample.multiples for sample in self.held.samples], anchor)

    def relaxation(self, anchor: Anchor, with_tangents: bool) -> Form:
        """Each row stands for itself, and the others are replaced by their tangents, or by nothing.

        Less the anchor's slack, it is nowhere above the whole.
        """
        pairs = zip(self.terms, anchor.views, self.held.samples, strict=True)
        samples = [view.sample if each.is_loss else latest for each, view, latest in pairs]
        return self._formed(samples, [np.ones(sample.size) for sample in samples], anchor if with_tangents else None)

    def _formed(self, samples: list[Sample], multiples: list[Array], anchor: Anchor | None) -> Form:
        terms, linear, constant = list(self.form.terms), self.form.linear, self.form.constant
        for at, (each, sample, counts) in enumerate(zip(self.terms, samples, multiples, strict=True)):
            terms[each.index] = stand_in = each.stand_in(sample, counts)
            if anchor is not None and each.is_loss:
                slope, level = each.remainder(anchor.views[at], anchor.x, stand_in, sample, counts)
                linear, constant = linear + slope, constant + level
        form = replace(self.form, terms=tuple(terms), linear=linear, constant=constant)
        return without_rounding_rows(form, {each.index: False for each in self.terms})

    def lowered(self, whole: Lowered, form: Form) -> Lowered:
        """For a form on the latest samples, which may have more terms at its end."""
        pairs = zip(self.terms, self.held.samples, strict=True)
        places = {each.index: (sample.positions, each.table.chunks) for each, sample in pairs}
        origins = whole.origins + [None] * (len(form.terms) - len(whole.origins))
        return SampledLowered(form, whole.layout, whole.readers, origins, whole.row_constraints, places)

    def descriptions(self) -> tuple[str, ...]:
        def described(each: RowTerm, sample: Sample) -> str:
            name = f"the {each.term.function.name} loss" if each.is_loss else "a constraint"
            data = f"{each.table.rows:,} rows of {name} ({len(each.table.chunks)} blocks)"
            if self.is_complete:
                return f"fetched all {data} in one pass, since they are few"
            return (
                f"left the {data} on the workers: passes are the cost, so each one draws a sample, now of "
                f"{sample.size:,} rows, which the method solves in memory"
            )

        return tuple(dict.fromkeys(map(described, self.terms, self.held.samples)))
