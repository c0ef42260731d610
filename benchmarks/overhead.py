"""Fixed costs against CVXPY's: a small lasso, the import, and the first solve in a new process."""

import importlib
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Sequence
from pathlib import Path

from benchmarks.tables import Table, figure, hardware, options

LIBRARIES = ("compose", "cvxpy")

DATA = """
import numpy as np
random = np.random.default_rng(0)
A, b = random.standard_normal(({rows}, {columns})), random.standard_normal({rows})
"""

#: The same text is a model in both libraries.
LASSO = """
x = library.Variable(A.shape[1])
problem = library.Problem(library.Minimize(library.sum_squares(A @ x - b) + 2.0 * library.norm1(x)))
problem.solve()
assert problem.status == "optimal"
"""
FUSED_LOGISTIC = """
x = library.Variable(A.shape[1])
loss = library.sum(library.logistic(A @ x + b))
problem = library.Problem(library.Minimize(loss + library.norm1(x) + library.norm1(library.diff(x))))
problem.solve()
assert problem.status == "optimal"
"""
FIRST_SOLVES = {"50×20 lasso": (LASSO, 50, 20), "100×300 fused logistic": (FUSED_LOGISTIC, 100, 300)}


def in_new_process(library: str, data: str, model: str, cache: str) -> float:
    """The seconds from before the import to after the model has been solved."""
    clock = "from time import perf_counter\nstart = perf_counter()"
    program = f"{clock}\nimport {library} as library\n{data}\n{model}\nprint(perf_counter() - start)"
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    command, root = [sys.executable, "-c", program], Path(__file__).parents[1]
    return float(subprocess.run(command, env=environment, cwd=root, check=True, capture_output=True).stdout.split()[-1])


def main(arguments: Sequence[str] | None = None) -> None:
    asked = options(__doc__).parse_args(arguments)
    repeats = 1 if asked.small else 5
    table = Table(asked.output, "milliseconds", "compose", "CVXPY", "compose / CVXPY")

    def row(label: str, own: float, theirs: float) -> None:
        table.row(label, figure(1e3 * own), figure(1e3 * theirs), f"{own / theirs:.2f}")

    setup = DATA.format(rows=50, columns=20)
    timers = [timeit.Timer(LASSO, setup, globals={"library": importlib.import_module(name)}) for name in LIBRARIES]
    row("50×20 lasso, built and solved", *(min(timer.repeat(20 * repeats, 1)) for timer in timers))
    with tempfile.TemporaryDirectory() as folder:

        def best(data: str, model: str, cache: str) -> list[float]:
            return [min(in_new_process(name, data, model, cache) for _ in range(repeats)) for name in LIBRARIES]

        row("import", *best("", "", folder))
        for number, (label, (model, rows, columns)) in enumerate(FIRST_SOLVES.items()):
            data, cache = DATA.format(rows=rows, columns=columns), os.path.join(folder, str(number))
            empty = in_new_process("compose", data, model, cache)
            filled, theirs = best(data, model, cache)
            row(f"import and first {label}, kernel cache filled", filled, theirs)
            row(f"import and first {label}, kernel cache empty", empty, theirs)
        example = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8").split("```python")[1]
        first = in_new_process("compose", "", example.partition("```")[0], os.path.join(folder, "readme"))
    table.note(f"The README's example takes **{first:.2f} s** in a new process, with the kernel cache empty.")
    table.note(hardware("cvxpy"))


if __name__ == "__main__":
    main()
