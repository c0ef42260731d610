"""The headline model on blocks that are read from disk in every pass, by workers that cannot hold them."""

import logging
import math
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import compose as co
from benchmarks.tables import Table, figure, hardware, options
from compose.errors import import_extra

WORKERS = 2
BLOCK_BYTES = 64e6
#: The workers' memory limits add up to this share of the data, but each needs some memory to run at all.
MEMORY_SHARE, LEAST_MEMORY = 0.4, 600e6
#: The numbers of tiny blocks with which the cost of scheduling is measured.
FEW_BLOCKS, MANY_BLOCKS = 2, 200


@dataclass(frozen=True)
class Usage:
    """Running totals, or with `-` what was used between two of them. The client's process holds the scheduler too."""

    seconds: float
    client_seconds: float
    worker_seconds: float
    loopback_bytes: float
    passes: float

    def __sub__(self, earlier: "Usage") -> "Usage":
        return Usage(*(now - then for now, then in zip(vars(self).values(), vars(earlier).values(), strict=True)))


def _peak_bytes() -> int:
    """Of this process. On Linux, `ru_maxrss` would include the peak of the parent that started it."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _write(path: Path, seed: int, rows: int, columns: int) -> None:
    """Rows -label·(features, 1), with features that correlate with their neighbours and a signal of plateaus."""
    generator = np.random.default_rng(seed)
    noise = generator.standard_normal((rows, columns))
    features = noise[:, 1:] + 0.5 * noise[:, :-1]
    signal = np.array([0.0, 2.0, 0.0, 0.0, -1.0, 0.0, 3.0, 0.0])[8 * np.arange(columns - 1) // (columns - 1)]
    labels = np.sign(features @ signal / math.sqrt(columns) + 0.5 + generator.logistic(size=rows))
    with path.open("wb") as file:
        np.save(file, -labels[:, None] * np.c_[features, np.ones(rows)])
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path, cold: bool) -> np.ndarray:
    with path.open("rb") as file:
        block = np.load(file)
        if cold:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return block


def _headline(A: Any) -> co.Problem:
    rows, columns = A.shape
    differences = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(columns - 2, columns))
    D = rows * sp.vstack([1e-3 * sp.eye_array(columns - 1, columns), 1e-2 * differences], format="csr")
    z = co.Variable(columns)
    return co.Problem(co.logistic(A @ z) + co.l1(D @ z))


def _solve_in_memory(paths: list[Path], rows: int, columns: int) -> tuple[co.Result, float, float, int]:
    """Timed from the moment that the matrix is in memory."""
    A = np.empty((len(paths) * rows, columns))
    for at, path in enumerate(paths):
        A[at * rows : (at + 1) * rows] = np.load(path)
    _headline(A[:2000]).solve("proximal_gradient")
    started, processor = time.perf_counter(), time.process_time()
    problem = _headline(A)
    problem.solve()
    assert problem.result is not None
    result = problem.result
    return result, time.perf_counter() - started, time.process_time() - processor, _peak_bytes()


def _metered_client(distributed: Any, cluster: Any) -> Any:
    import psutil

    class MeteredClient(distributed.Client):
        passes = 0

        def get(self, *arguments: Any, **settings: Any) -> Any:
            self.passes += 1
            return super().get(*arguments, **settings)

        def usage(self) -> Usage:
            workers = sum(self.run(time.process_time).values())
            sent = sum(each.bytes_sent for name, each in psutil.net_io_counters(True).items() if name.startswith("lo"))
            return Usage(time.perf_counter(), time.process_time(), workers, sent, self.passes)

    return MeteredClient(cluster)


def _solve_on(client: Any, A: Any) -> tuple[co.Result, Usage]:
    before = client.usage()
    problem = _headline(A)
    problem.solve()
    assert problem.result is not None
    return problem.result, client.usage() - before


def _scheduling_seconds(client: Any, dask: Any, blocks: int) -> float:
    """The processor time that the client and the scheduler spend on a pass over blocks too small to take any."""
    A = dask.array.random.default_rng(0).standard_normal((200 * blocks, 8), chunks=(200, -1))
    with dask.config.set({"compose.keep-share": 0}):
        used = _solve_on(client, A)[1]
    return used.client_seconds / used.passes


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--gigabytes", type=float, default=4.0, help="the size of the matrix")
    parser.add_argument("--columns", type=int, default=500)
    parser.add_argument("--cold", action="store_true", help="drop each block from the page cache after reading it")
    asked = parser.parse_args(arguments)
    distributed = import_extra("distributed", "dask", "This benchmark")
    import dask.array

    wanted, columns = (1e6, 20) if asked.small else (1e9 * asked.gigabytes, asked.columns)
    blocks = WORKERS * math.ceil(wanted / BLOCK_BYTES / WORKERS)
    rows, limit = math.ceil(wanted / blocks / 8 / columns), max(MEMORY_SHARE * wanted / WORKERS, LEAST_MEMORY)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{at}.npy") for at in range(blocks)]
        with (
            distributed.LocalCluster(
                n_workers=WORKERS,
                threads_per_worker=1,
                memory_limit=int(limit),
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=folder,
                silence_logs=logging.ERROR,
            ) as cluster,
            _metered_client(distributed, cluster) as client,
        ):
            client.gather(client.map(_write, paths, range(blocks), rows=rows, columns=columns))
            # This also loads the compiled prox, as the solve in memory does before its clock starts.
            _solve_on(client, dask.array.random.default_rng(0).standard_normal((2000, columns), chunks=(1000, -1)))
            reads = [dask.delayed(_read)(path, asked.cold) for path in paths]
            A = dask.array.concatenate([dask.array.from_delayed(read, (rows, columns), float) for read in reads])
            result, used = _solve_on(client, A)
            client_peak, worker_peak = _peak_bytes(), max(client.run(_peak_bytes).values())
            many = FEW_BLOCKS + 1 if asked.small else MANY_BLOCKS
            short, long = (_scheduling_seconds(client, dask, count) for count in (FEW_BLOCKS, many))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            reference, seconds, processor, peak = pool.submit(_solve_in_memory, paths, rows, columns).result()

    per_block, gigabytes = (long - short) / (many - FEW_BLOCKS), A.nbytes / 1e9
    table = Table(asked.output, "", "Dask", "in memory")
    table.row("data", f"{gigabytes:.3g} GB: {A.shape[0]:,} × {columns} in {blocks} blocks", "the same")
    table.row("workers' memory limits", f"{WORKERS} × {limit / 1e6:,.0f} MB", "-")
    table.row(
        "peak memory",
        f"client {client_peak / 1e6:.0f} MB, a worker {worker_peak / 1e6:.0f} MB",
        f"{peak / 1e6:,.0f} MB",
    )
    table.row("status, method", *(f"{each.status}, {each.method}" for each in (result, reference)))
    table.row("objective", f"{result.value:.10g}", f"{reference.value:.10g}")
    table.row("relative difference", f"{abs(result.value / reference.value - 1):.1e}", "-")
    table.row("iterations", result.iterations, reference.iterations)
    table.row("passes, with set-up and tests", used.passes, "-")
    table.row("kB moved an iteration", figure(used.loopback_bytes / result.iterations / 1e3), "-")
    table.row("kB moved a pass and block", figure(used.loopback_bytes / used.passes / blocks / 1e3), "-")
    table.row("seconds", figure(used.seconds), figure(seconds))
    table.row("processor seconds", figure(used.worker_seconds + used.client_seconds), figure(processor))
    table.row("workers' processor seconds a GB and pass", figure(used.worker_seconds / used.passes / gigabytes), "-")
    table.row(
        "scheduling ms a pass", f"{1e3 * (short - FEW_BLOCKS * per_block):.3g} + {1e3 * per_block:.3g} a block", "-"
    )
    table.note(hardware("dask"))


if __name__ == "__main__":
    main()
