"""Markdown tables that are printed and saved row by row, and the options that the scripts share."""

import argparse
import os
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from benchmarks.measure import Timing


def options(description: str | None, problems: Sequence[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if problems:
        parser.add_argument("--problems", nargs="+", choices=list(problems), default=list(problems), metavar="NAME")
    parser.add_argument("--output", type=Path, help="a Markdown file to write the table to")
    parser.add_argument("--small", action="store_true", help="tiny instances, to check that everything runs")
    return parser


class Table:
    def __init__(self, output: Path | None, *headings: str) -> None:
        self.output = output
        if output:
            output.write_text("", encoding="utf-8")
        self.row(*headings)
        self._write("|" + "---|" * len(headings))

    def row(self, *cells: object) -> None:
        self._write("| " + " | ".join(" ".join(str(cell).replace("|", "/").split()) for cell in cells) + " |")

    def note(self, text: str) -> None:
        self._write("\n" + text)

    def _write(self, line: str) -> None:
        print(line, flush=True)
        if self.output:
            with self.output.open("a", encoding="utf-8") as file:
                file.write(line + "\n")


def figure(value: float) -> str:
    """Three significant digits, and no exponent for large numbers."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def seconds(timing: Timing) -> str:
    if timing.is_solved:
        return figure(timing.seconds)
    if timing.outcome == "cut off":
        return f">{figure(timing.seconds)}"
    return timing.outcome + (f" ({timing.error:.0e})" if timing.error < float("inf") else "")


def speedup(ours: Timing, theirs: Timing) -> str:
    """How many times faster the first is."""
    if not ours.is_solved or theirs.outcome not in ("solved", "cut off"):
        return "-"
    return f"{'' if theirs.is_solved else '>'}{figure(theirs.seconds / ours.seconds)}×"


def hardware(*packages: str) -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    threads = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or "default"
    versions = [f"{name} {_version(name)}" for name in ("numpy", "scipy", "numba", *packages)]
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, BLAS threads: {threads};"
        f" {platform.system()}, Python {platform.python_version()}, {', '.join(versions)}."
    )


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
