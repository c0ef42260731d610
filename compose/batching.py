"""Solving the instances of a batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from compose.canonical.form import Point
from compose.canonical.model import Compiled, Model
from compose.instances import Instances, naming, preserved
from compose.memory import Solved
from compose.report.batch import Batch
from compose.report.progress import with_bar


def solve_batch(model: Model, instances: Instances, solve: Callable[[], Solved], keeps_points: bool) -> Batch:
    """`solve` solves the model as its parameters stand. Ctrl-C ends the batch, and keeps what is finished."""
    batch = Batch(model, instances.count)
    points: dict[int, Point | None] = {}
    with preserved(model), suppress(KeyboardInterrupt):
        for index in with_bar(range(instances.count), "batch"):
            with naming(index):
                instances.assign(index)
                solved = solve()
            if solved.was_interrupted:
                break
            batch._keep(index, solved.result)
            if keeps_points:
                points[index] = solved.point()

    if keeps_points:
        others = {parameter: parameter._value for parameter in model.parameters}
        instances.stacks = {parameter: stack.copy() for parameter, stack in instances.stacks.items()}

        @contextmanager
        def solution(index: int) -> Iterator[tuple[Compiled, Point] | None]:
            with preserved(model):
                for parameter, value in others.items():
                    if parameter._value is not value:
                        parameter.store(value)
                instances.assign(index)
                point = points.get(index)
                yield None if point is None else (model.compiled(False, constants_checked=True), point)

        batch._solution = solution
    return batch
