"""One pass forward and back through a PyTorch layer, beside cvxpylayers with Moreau and with diffcp."""

import pickle
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.layer_models import LAYERS, loss_weights
from benchmarks.tables import Table, figure, hardware, options

PEERS = ("MOREAU", "DIFFCP")
#: The peers ask for more than 10 GB on these.
ALONE = ("learnt_edge_weights", "learnt_edge_weights_512")
#: A peer's gradient counts as right within this share of compose's, which is itself checked by differences.
RIGHT = 0.1


def in_new_process(python: str, name: str, library: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "pass")
        subprocess.run([python, "-m", "benchmarks.layer_models", name, library, output], check=True)
        return pickle.loads(output.read_bytes())


def error_by_differences(name: str, gradient: np.ndarray, step: float = 1e-5) -> float:
    """Against Clarabel's solutions, a step either way along the gradient."""
    problem, parameters, variable, values = LAYERS[name](np.random.default_rng(0))
    direction = np.split(gradient / np.linalg.norm(gradient), np.cumsum([value.size for value in values])[:-1])
    count = max(len(value) if value.ndim > each.ndim else 1 for each, value in zip(parameters, values, strict=True))
    step *= max(np.abs(value).max() for value in values)
    rise = 0.0
    for sign in (1, -1):
        moved = [value + sign * step * part.reshape(value.shape) for value, part in zip(values, direction, strict=True)]
        for index in range(count):
            for parameter, value in zip(parameters, moved, strict=True):
                parameter.value = value[index] if value.ndim > parameter.ndim else value
            problem.solve("CLARABEL", ignore_dpp=True, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
            rise += sign * np.sum(loss_weights(variable) * variable.value)
    return abs(rise / (2 * step) / np.linalg.norm(gradient) - 1)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__, list(LAYERS))
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has cvxpylayers")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    chosen = parser.parse_args(arguments)
    headings = ("layer", "compose, s", "backward / solve", "peak, GB", "error", "Moreau, s", "diffcp, s", "speed-up")
    table, speedups, shares = Table(chosen.output, *headings), [], []
    for name in chosen.problems[: 1 if chosen.small else None]:
        ours, cells, right = in_new_process(sys.executable, name, "compose"), [], []
        for library in () if chosen.alone or name in ALONE else PEERS:
            theirs = in_new_process(chosen.peer_python, name, library)
            miss = np.linalg.norm(theirs["gradient"] - ours["gradient"]) / np.linalg.norm(ours["gradient"])
            cells.append(f"{figure(theirs['seconds'])} (gradient {miss:.0e} off)")
            right += [theirs["seconds"] / ours["seconds"]] * bool(miss <= RIGHT)
        speedups += [min(right)] if right else []
        shares.append(ours["backward"] / (ours["seconds"] - ours["backward"]))
        error = "-" if name == ALONE[1] else f"{error_by_differences(name, ours['gradient']):.0e}"
        numbers = (figure(each) for each in (ours["seconds"], shares[-1], ours["peak"] / 1e9))
        table.row(name, *numbers, error, *(cells or "--"), f"{figure(min(right))}×" if right else "-")
    table.note(f"In geometric mean the backward pass costs {figure(statistics.geometric_mean(shares))} of the solve.")
    if speedups:
        mean = figure(statistics.geometric_mean(speedups))
        table.note(f"Against the faster peer whose gradient is right: {mean}×, and at least {figure(min(speedups))}×.")
    table.note(hardware("torch", "cvxpy"))


if __name__ == "__main__":
    main()
