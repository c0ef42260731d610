"""Four models on blocks that are read from disk in every pass, by workers that cannot hold them."""

import logging
import math
import os
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import compose as co
from benchmarks.tables import Table, figure, hardware, options
from compose.errors import import_extra

WORKERS = 2
BLOCK_BYTES = 64e6
#: The workers' memory limits add up to this share of the data, but each needs some memory to run at all.
MEMORY_SHARE, LEAST_MEMORY = 0.4, 600e6
#: The numbers of tiny blocks with which the cost of scheduling is measured.
FEW_BLOCKS, MANY_BLOCKS = 2, 200
#: A worker that is to be lost kills itself after this many passes' worth of reads.
FATAL_PASSES = 1.5


@dataclass(frozen=True)
class Usage:
    """Running totals, or with `-` what was used between two of them. The client's process holds the scheduler too."""

    seconds: float
    client_seconds: float
    worker_seconds: float
    loopback_bytes: float
    reads: float

    def __sub__(self, earlier: "Usage") -> "Usage":
        return Usage(*(now - then for now, then in zip(vars(self).values(), vars(earlier).values(), strict=True)))


def _peak_bytes() -> int:
    """Of this process. On Linux, `ru_maxrss` would include the peak of the parent that started it."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _write(path: Path, seed: int, rows: int, columns: int) -> None:
    """Features that correlate with their neighbours, then a label and a target. The signal has plateaus."""
    generator = np.random.default_rng(seed)
    noise = generator.standard_normal((rows, columns + 1))
    features = noise[:, 1:] + 0.5 * noise[:, :-1]
    weights = np.array([0.0, 2.0, 0.0, 0.0, -1.0, 0.0, 3.0, 0.0])[8 * np.arange(columns) // columns]
    score = features @ weights / math.sqrt(columns) + 0.5
    with path.open("wb") as file:
        np.save(
            file, np.c_[features, np.sign(score + generator.logistic(size=rows)), score + generator.standard_t(3, rows)]
        )
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path, cold: bool) -> np.ndarray:
    """Adds a byte to the file `reads`. Once that is as long as the file `fatal` says, one worker dies."""
    with (path.parent / "reads").open("ab") as log:
        log.write(b".")
        count = log.tell()
    with suppress(FileNotFoundError):
        if count >= int((path.parent / "fatal").read_text()):
            (path.parent / "fatal").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
    with path.open("rb") as file:
        block = np.load(file)
        if cold:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return block


def _logistic(X: Any, labels: Any, target: Any, w: co.Variable, c: co.Variable) -> co.Problem:
    loss = co.logistic(co.multiply(-labels, X @ w + c)) / X.shape[0]
    return co.Problem(loss + 1e-3 * co.l1(w) + 1e-2 * co.l1(co.diff(w)))


def _hinge(X: Any, labels: Any, target: Any, w: co.Variable, c: co.Variable) -> co.Problem:
    return co.Problem(co.hinge(co.multiply(labels, X @ w + c)) / X.shape[0] + 1e-3 * co.sum_squares(w))


def _quantile(X: Any, labels: Any, target: Any, w: co.Variable, c: co.Variable) -> co.Problem:
    return co.Problem(co.quantile_loss(target - X @ w - c, 0.9))


def _minimax(X: Any, labels: Any, target: Any, w: co.Variable, c: co.Variable) -> co.Problem:
    error = co.Variable()
    return co.Problem(error, [co.abs(X @ w + c - target) <= error])


MODELS: dict[str, Callable[..., co.Problem]] = {
    "fused logistic": _logistic,
    "hinge": _hinge,
    "quantile": _quantile,
    "minimax": _minimax,
}


def _usage(client: Any, folder: Path) -> Usage:
    import psutil

    workers = sum(client.run(time.process_time).values())
    sent = sum(each.bytes_sent for name, each in psutil.net_io_counters(True).items() if name.startswith("lo"))
    return Usage(time.perf_counter(), time.process_time(), workers, sent, (folder / "reads").stat().st_size)


def _solve_on(client: Any, folder: Path, name: str, data: Any) -> tuple[co.Result, Usage]:
    """Timed and counted from before the model is built."""
    before = _usage(client, folder)
    problem = MODELS[name](data[:, :-2], data[:, -2], data[:, -1], co.Variable(data.shape[1] - 2), co.Variable())
    problem.solve()
    assert problem.result is not None
    return problem.result, _usage(client, folder) - before


def _scheduling_seconds(client: Any, folder: Path, dask: Any, blocks: int) -> float:
    """The processor time that the client and the scheduler spend on a pass over blocks too small to take any."""
    data = dask.array.random.default_rng(0).standard_normal(
        (400 * MANY_BLOCKS, 6), chunks=(400 * MANY_BLOCKS // blocks, -1)
    )
    with dask.config.set({"compose.keep-share": 0, "compose.sample-rows": 1000}):
        result, used = _solve_on(client, folder, "quantile", data)
    return used.client_seconds / (result.iterations + 1)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0, help="the size of the matrix")
    parser.add_argument("--columns", type=int, default=500)
    parser.add_argument("--cold", action="store_true", help="drop each block from the page cache after reading it")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--kill", nargs="*", choices=MODELS, default=["quantile"], help="run again, and lose a worker")
    asked = parser.parse_args(arguments)
    distributed = import_extra("distributed", "dask", "This benchmark")
    import dask.array

    wanted, columns = (1e6, 5) if asked.small else (1e9 * asked.gigabytes, asked.columns)
    blocks = WORKERS * math.ceil(wanted / BLOCK_BYTES / WORKERS)
    rows, limit = math.ceil(wanted / blocks / 8 / columns), max(MEMORY_SHARE * wanted / WORKERS, LEAST_MEMORY)
    headings = "status", "objective", "proven gap", "passes", "seconds", "client's", "workers'", "MB moved"
    table = Table(asked.output, "model", *headings)
    with (
        tempfile.TemporaryDirectory() as temporary,
        dask.config.set({"compose.keep-share": 0}),
        distributed.LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=int(limit),
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=temporary,
            silence_logs=logging.ERROR,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        folder = Path(temporary)
        (folder / "reads").touch()
        paths = [folder / f"{at}.npy" for at in range(blocks)]
        client.gather(client.map(_write, paths, range(blocks), rows=rows, columns=columns))
        reads = [dask.delayed(_read)(path, asked.cold) for path in paths]
        data = dask.array.concatenate([dask.array.from_delayed(read, (rows, columns + 2), float) for read in reads])
        many = FEW_BLOCKS + 2 if asked.small else MANY_BLOCKS
        # The first run also loads the solvers.
        counts = (FEW_BLOCKS, FEW_BLOCKS, many)
        _, short, long = (_scheduling_seconds(client, folder, dask, count) for count in counts)
        worker_peak = 0
        for name, is_killed in [(name, False) for name in asked.models] + [(name, True) for name in asked.kill]:
            if is_killed:
                (folder / "fatal").write_text(str((folder / "reads").stat().st_size + int(FATAL_PASSES * blocks)))
            workers = set(client.run(os.getpid).values())
            result, used = _solve_on(client, folder, name, data)
            assert not (folder / "fatal").exists()
            client.wait_for_workers(WORKERS)
            lost = len(workers - set(client.run(os.getpid).values()))
            worker_peak = max(worker_peak, *client.run(_peak_bytes).values())
            gap = "-" if result.lower_bound is None else f"{1 - result.lower_bound / result.value:.1e}"
            # A lost worker takes its clock with it.
            times = figure(used.seconds), figure(used.client_seconds), "-" if lost else figure(used.worker_seconds)
            label, passes = name + f", {lost} worker lost" * bool(lost), f"{used.reads / blocks:.3g}"
            table.row(
                label, result.status, f"{result.value:.10g}", gap, passes, *times, figure(used.loopback_bytes / 1e6)
            )

    per_block = (long - short) / (many - FEW_BLOCKS)
    table.note(
        f"{data.nbytes / 1e9:.3g} GB: {data.shape[0]:,} × {columns} in {blocks} blocks, and {WORKERS} workers of "
        f"{limit / 1e6:,.0f} MB. Passes are counted from the reads of the files. The client's and the workers' "
        f"seconds are processor time. Peak memory: the client {_peak_bytes() / 1e6:,.0f} MB, a worker "
        f"{worker_peak / 1e6:.0f} MB. Scheduling takes {1e3 * per_block:.3g} ms a block and pass."
    )
    table.note(hardware("dask"))


if __name__ == "__main__":
    main()
