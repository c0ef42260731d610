"""The command line and the output that the experiments share."""

import argparse
import warnings
from contextlib import contextmanager
from pathlib import Path


def options(description, seeds=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="the paper's sizes, not a quick one")
    parser.add_argument("--pictures", type=Path, default=Path("pictures"), help="the folder for any figures")
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds, help="how many instances a full row averages")
    return parser


@contextmanager
def paper_steps():
    """The papers' steps lie beyond their theorems' ranges, or nearer to the edge than an estimated norm can tell."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the theorem")
        yield


def heading(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def row(*cells):
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def save(figure, folder, name):
    """An earlier picture of the same name is kept."""
    folder.mkdir(parents=True, exist_ok=True)
    path, copies = folder / f"{name}.png", 1
    while path.exists():
        copies += 1
        path = folder / f"{name}-{copies}.png"
    figure.savefig(path, dpi=90)
    print(f"wrote {path}")
