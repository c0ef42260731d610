"""Finds the optima that the race is scored against: the least objective of a long run of each hand-written loop.

    python -m benchmarks.imaging.optima [--seconds PROCESSOR_SECONDS] [name ...]

Each is an upper bound on the minimum, and owes nothing to compose.
"""

import argparse
import json
import time
from pathlib import Path

from benchmarks.imaging import further_models, models
from benchmarks.imaging.loops import Watch, by_hand

MODELS = models.MODELS | further_models.MODELS
FILE = Path(__file__).with_suffix(".json")


def recorded() -> dict[str, float]:
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(MODELS)}")
    parser.add_argument("--seconds", type=float, default=60)
    asked = parser.parse_args()
    for name in asked.names or MODELS:
        run = by_hand(Watch(MODELS[name](), asked.seconds, clock=time.process_time))
        FILE.write_text(json.dumps(recorded() | {name: run.least}, indent=1) + "\n")
        print(f"{name}: {run.least} after {run.iterations} iterations", flush=True)


if __name__ == "__main__":
    main()
