"""Passes over Dask arrays that share their rows. Dask loads only once the user has handed over one of its arrays."""

import math
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.errors import DataError, PlanningError, ShapeError
from compose.operators.base import Operator
from compose.operators.matrices import is_array, slabs, to_csr, to_dense

#: What a job makes of some rows.
Totals = tuple[Any, ...]
Job = Callable[[list[Matrix]], Totals]
#: A job that is also told the position of its first row.
PlacedJob = Callable[[list[Matrix], int], Totals]
Combine = Callable[[Totals, Totals], Totals]

#: Partial results are combined this many at a time, always in the same order.
FAN_IN = 8
#: Entries in a slab: the product with its transpose then finds it still in the cache.
SLAB = 1 << 19
#: What the scheduler spends on a pass and on each block (5 ms and 1 ms), in the units of `Operator.cost`.
ROUND_TRIP_COST, TASK_COST = 2e7, 4e6
#: Blocks stay in a cluster's memory if they fit in this share of it. Dask's setting `compose.keep-share` overrides it.
KEEP_SHARE = 0.5


def is_dask(value: Any) -> bool:
    """An xarray has the method even when it is in memory, and then no chunks."""
    return hasattr(value, "__dask_graph__") and getattr(value, "chunks", ()) is not None


def sample_rows() -> int | None:
    """Dask's setting `compose.sample-rows`: how many rows of each term a pass should bring to the client."""
    import dask

    rows = dask.config.get("compose.sample-rows", None)
    if rows is not None and not (isinstance(rows, Real) and not isinstance(rows, bool) and 1 <= float(rows) < np.inf):
        raise PlanningError(f"Dask's setting compose.sample-rows must be a number of rows, or None, not {rows!r}.")
    return None if rows is None else int(float(rows))


class Source:
    """A user's Dask array, with known chunk sizes. Unlike the array, it pickles even if its graph holds lambdas."""

    def __init__(self, value: Any, role: str) -> None:
        array = value.to_dask_array() if hasattr(value, "to_dask_array") else value
        if not hasattr(array, "numblocks"):
            raise DataError(f"A Dask {type(value).__name__} cannot be {role}. Use a Dask array, or compute it first.")
        if array.dtype.kind not in "biuf":
            raise DataError(f"The Dask array that is {role} has type {array.dtype}. Convert it to real numbers.")
        # Finding the sizes changes the array, and so would the user's assignments to it: hence the copy.
        self.array = array.copy().compute_chunk_sizes() if np.isnan(array.size) else array.copy()
        if not self.array.size:
            raise DataError(f"There are no entries in {role}: it is empty, with shape {self.array.shape}.")

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restored, (cloudpickle.dumps(self.array),)

    def row_chunks(self) -> tuple[int, ...]:
        """The array's own, unless joining its columns would make blocks larger than Dask's `array.chunk-size`."""
        array, own = self.array, self.array.chunks[0]
        if array.numblocks[1] == 1 or not is_array(array._meta):
            return own
        fitting = array.rechunk({0: "auto", 1: -1}).chunks[0]
        return own if max(own) <= max(fitting) else fitting

    def signs(self, role: str) -> tuple[bool, bool]:
        """Whether no entry is negative, and whether none is positive."""
        column = self.array.reshape(-1, 1) if self.array.ndim < 2 else self.array
        negative, positive = RowTable([column], [role], column.chunks[0]).reduce(_count_signs)
        return not negative, not positive


def _restored(pickled: bytes) -> Source:
    return Source(pickle.loads(pickled), "a pickled array")


def _count_signs(rows: list[Matrix]) -> Totals:
    return (rows[0] < 0).sum(), (rows[0] > 0).sum()


def aligned(array: Matrix, chunks: tuple[int, ...]) -> Any:
    """A matrix as a Dask array with these row chunks. One row in memory stays there, and stands for every row."""
    import dask.array

    if is_dask(array):
        return array.rechunk({0: chunks}) if array.shape[0] == sum(chunks) else to_dense(array.compute())
    if array.shape[0] == 1:
        return to_dense(array)
    return dask.array.from_array(array, (chunks, array.shape[1]), name=False, asarray=False)


def added(first: Totals, second: Totals) -> Totals:
    return tuple(a + b for a, b in zip(first, second, strict=True))


class RowTable:
    """Matrices side by side, whose rows are read where they are, a block at a time.

    The first pass checks and measures the blocks. From the second on, a cluster keeps those that it has room for.
    """

    def __init__(self, arrays: Sequence[Any], roles: Sequence[str], chunks: tuple[int, ...]) -> None:
        self.arrays = [aligned(array, chunks) for array in arrays]
        self.roles, self.chunks, self.rows = list(roles), chunks, sum(chunks)
        self._bytes: Array | None = None
        #: The cluster that the graph was made for, the graph, and each array's keys.
        self._prepared: tuple[Any, dict[Any, Any], list[Any]] | None = None
        self._held: list[Any] = []

    @property
    def cost(self) -> float:
        """Of one pass, which multiplies by every matrix and by its transpose."""
        stored = sum(array.nbytes for array in self.arrays) if self._bytes is None else self._bytes.sum()
        return ROUND_TRIP_COST + TASK_COST * len(self.chunks) + float(stored) / 2 + 100.0 * self.rows

    def reduce(self, job: Job, combine: Combine = added, least_rows: int = 1) -> Totals:
        """One pass and one round trip: the job's results on all the slabs of rows, combined in a fixed tree."""
        return self.reduce_placed(partial(_anywhere, job), combine, least_rows)

    def reduce_placed(self, job: PlacedJob, combine: Combine = added, least_rows: int = 1, parts: int = 1) -> Totals:
        """The last `parts` results are combined on the client, so that no worker need hold them all."""
        from dask.base import get_scheduler

        get = get_scheduler(collections=[array for array in self.arrays if is_dask(array)] or [_any_array()])
        graph, keys = self._graph(getattr(get, "__self__", None))
        name, tasks = uuid.uuid4().hex, dict(graph)
        fixed = [None if is_dask(array) else array for array in self.arrays]
        widths = [array.shape[1] for array in self.arrays]
        visit = partial(_visit, job, combine, least_rows, fixed, widths, self.roles if self._bytes is None else None)
        level = []
        for block, (start, rows) in enumerate(zip(accumulate(self.chunks, initial=0), self.chunks, strict=False)):
            if rows:
                level.append((f"rows-{name}", block))
                tasks[level[-1]] = (partial(visit, start, rows), *(each[block] for each in keys))
        while len(level) > parts:
            count = max(math.ceil(len(level) / FAN_IN), parts)
            groups = [level[len(level) * at // count : len(level) * (at + 1) // count] for at in range(count)]
            level = [(f"combine-{name}", len(groups), at) for at in range(len(groups))]  # type: ignore[misc]
            tasks.update({key: (partial(_merge, combine), *group) for key, group in zip(level, groups, strict=True)})
        totals, stored = _merge(combine, *get(tasks, level))
        if self._bytes is None:
            self._bytes, self._prepared = stored, None
        return totals

    def _graph(self, client: Any) -> tuple[dict[Any, Any], list[Any]]:
        import dask

        cluster = getattr(client, "id", None)
        # A restart keeps the client's id, but cancels the blocks that its workers held.
        if self._prepared is None or self._prepared[0] != cluster or any(each.cancelled() for each in self._held):
            self._prepared, self._held = None, []
            lazy = {at: array for at, array in enumerate(self.arrays) if is_dask(array)}
            if cluster is not None and self._bytes is not None:
                kept = self._affordable(client, list(lazy), self._bytes)
                lazy.update(zip(kept, dask.persist(*(lazy[at] for at in kept)), strict=True))
            # Optimising drops the futures, which name the blocks that workers hold and keep them alive.
            held = sys.modules["distributed"].futures_of(list(lazy.values())) if "distributed" in sys.modules else []
            keys = [array.__dask_keys__() for array in lazy.values()]
            graph = {future.key: future for future in held} | _joint_graph(list(lazy.values()), keys)
            self._prepared, self._held = (cluster, graph, keys), held
        return self._prepared[1:]

    def _affordable(self, client: Any, lazy: list[int], sizes: Array) -> list[int]:
        """The arrays to keep: smallest first, so that labels stay even if their matrix cannot."""
        import dask

        def memory(dask_scheduler: Any) -> tuple[int, int]:
            workers = dask_scheduler.workers.values()
            return sum(worker.memory_limit or 0 for worker in workers), sum(worker.nbytes for worker in workers)

        limit, held = client.run_on_scheduler(memory)
        room = dask.config.get("compose.keep-share", KEEP_SHARE) * limit - held
        order = sorted(lazy, key=lambda at: sizes[at])
        return [at for at, total in zip(order, np.cumsum(sizes[order]), strict=True) if total <= room]


class JointTables:
    """Tables that are read together, so that an array or a file that they share is read once in a pass."""

    def __init__(self, tables: Sequence[RowTable]) -> None:
        #: For each way of cutting rows, one table; and by a given table's index, where in it its arrays are.
        self._groups: list[tuple[RowTable, dict[int, list[int]]]] = []
        for chunks in dict.fromkeys(table.chunks for table in tables):
            members = {index: table for index, table in enumerate(tables) if table.chunks == chunks}
            distinct: dict[Any, tuple[Any, str]] = {}
            for table in members.values():
                for array, role in zip(table.arrays, table.roles, strict=True):
                    distinct.setdefault(_name(array), (array, role))
            names, (arrays, roles) = list(distinct), zip(*distinct.values(), strict=True)
            places = {index: [names.index(_name(array)) for array in table.arrays] for index, table in members.items()}
            self._groups.append((RowTable(arrays, roles, chunks), places))

    def reduce(self, jobs: Sequence[PlacedJob]) -> list[Totals]:
        """The sums of a job for each table."""
        found: dict[int, Totals] = {}
        for table, places in self._groups:
            job = partial(_each, [(jobs[index], own) for index, own in places.items()])
            found.update(zip(places, table.reduce_placed(job, _each_added, parts=FAN_IN), strict=True))
        return [found[index] for index in range(len(jobs))]


def _name(array: Any) -> Any:
    return array.name if is_dask(array) else id(array)


def _each(jobs: list[tuple[PlacedJob, list[int]]], rows: list[Matrix], first: int) -> Totals:
    return tuple(job([rows[at] for at in places], first) for job, places in jobs)


def _each_added(first: Totals, second: Totals) -> Totals:
    return tuple(map(added, first, second))


def _anywhere(job: Job, rows: list[Matrix], first: int) -> Totals:
    return job(rows)


def scattered(values: Array, positions: Array, chunks: tuple[int, ...]) -> Any:
    """A lazy matrix with these row chunks, which is zero but for the given rows."""
    import dask.array

    name, starts = f"scattered-{uuid.uuid4().hex}", list(accumulate(chunks, initial=0))
    order = np.argsort(positions)
    parts = np.split(order, np.searchsorted(positions[order], starts[1:-1]))
    graph = {
        (name, block, 0): (partial(_filled, rows, positions[part] - start, values[part]),)
        for block, (start, rows, part) in enumerate(zip(starts, chunks, parts, strict=False))
    }
    return dask.array.Array(graph, name, (chunks, values.shape[1:]), meta=np.empty((0, 0)))


def _filled(rows: int, positions: Array, values: Array) -> Array:
    block = np.zeros((rows, values.shape[1]))
    np.add.at(block, positions, values)
    return block


def _joint_graph(arrays: list[Any], keys: list[Any]) -> dict[Any, Any]:
    """Optimised as one. Apart, as `dask.optimize` has them, each slice of a file would read it for itself."""
    from dask.array import optimize
    from dask.highlevelgraph import HighLevelGraph

    return dict(optimize(HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays)), keys)) if arrays else {}


def _any_array() -> Any:
    import dask.array

    return dask.array.empty(1)


def _merge(combine: Combine, *parts: tuple[Totals, Array]) -> tuple[Totals, Any]:
    return reduce(combine, (totals for totals, _ in parts)), sum(stored for _, stored in parts)


def _visit(
    job: PlacedJob,
    combine: Combine,
    least_rows: int,
    fixed: list[Array | None],
    widths: list[int],
    roles: list[str] | None,
    start: int,
    rows: int,
    *blocks: list[Matrix],
) -> tuple[Totals, Array]:
    """The task of one row block: the job's result, and the bytes of each array. With `roles` the data is checked."""
    loaded = map(_joined, blocks)
    arrays: list[Matrix] = [
        next(loaded) if row is None else np.broadcast_to(row, (rows, row.shape[1])) for row in fixed
    ]
    for array, width, role in zip(arrays, widths, roles, strict=True) if roles else ():
        _check(array, (rows, width), start, role)
    stored = [array.nbytes if is_array(array) else array.data.nbytes + array.indices.nbytes for array in arrays]
    with np.errstate(all="ignore"):
        return reduce(combine, (job(slab, start + at) for slab, at in _slabs(arrays, least_rows))), np.array(stored)


def _joined(pieces: list[Matrix]) -> Matrix:
    """A row of blocks as one array or CSR array."""
    pieces = [piece.tocsr() if hasattr(piece, "tocsr") else np.asarray(_unmasked(piece)) for piece in pieces]
    if all(map(is_array, pieces)):
        # A block that has moved between workers arrives unaligned, and its products would round differently.
        return np.require(pieces[0], requirements="A") if len(pieces) == 1 else np.hstack(pieces)
    return to_csr(pieces[0] if len(pieces) == 1 else sp.hstack(list(map(to_csr, pieces))))


def _unmasked(piece: Array) -> Array:
    return np.ma.filled(piece.astype(float), np.nan) if np.ma.is_masked(piece) else piece


def _slabs(arrays: list[Matrix], least_rows: int) -> Iterator[tuple[list[Matrix], int]]:
    """Float64 rows, a slab at a time, and its start. Sparse blocks stay whole, since cutting one would copy it."""
    if not all(map(is_array, arrays)):
        yield [array.astype(float, copy=False) for array in arrays], 0
        return
    width = sum(array.shape[1] for array in arrays)
    for part in slabs(len(arrays[0]), width, max(SLAB, least_rows * width)):
        yield [array[part].astype(float, copy=False) for array in arrays], part.start


def _check(block: Matrix, shape: tuple[int, int], start: int, role: str) -> None:
    if block.shape != shape:
        raise ShapeError(
            f"The block from row {start} of {role} has shape {block.shape}, but its Dask array declares {shape}. "
            "Correct the shape or the chunks that the array was built with."
        )
    if block.dtype.kind not in "biuf":
        raise DataError(f"The block from row {start} of {role} has type {block.dtype}. Convert it to real numbers.")
    if not np.isfinite(block if is_array(block) else block.data).all():
        entries = sp.coo_array(block.astype(float))
        bad = np.argmax(~np.isfinite(entries.data))
        kind = "NaN (or a masked entry)" if np.isnan(entries.data[bad]) else "an infinity"
        column = f", column {entries.col[bad]}" * (shape[1] > 1)
        raise DataError(
            f"There is {kind} in {role} at row {start + int(entries.row[bad])}{column}. "
            "Data must be finite: drop or fill the entry."
        )


class RowProducts(Operator):
    """Brings A @ x to the client, for the `.value` of an expression that has an entry for each row."""

    takes_blocks = True

    def __init__(self, source: Source, role: str) -> None:
        self.source, self.role, self.shape = source, role, source.array.shape

    def apply(self, x: Array) -> Array:
        table = RowTable([self.source.array], [self.role], self.source.row_chunks())
        return np.concatenate(table.reduce(partial(_product, x))[0])


def _product(x: Array, rows: list[Matrix]) -> Totals:
    return ([rows[0] @ x],)
