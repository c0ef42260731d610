"""Refits the planner's cost model, and prints predicted against measured.

    python -m benchmarks.planner.refit RUNS.json [--standard FOLDER] [--only NAME ...] [--write]

Every method that applies is forced on every model, until it has taken a few times as long as the best so far. The runs
are kept in RUNS.json, and only the missing ones are made. Time is processor time; use one BLAS thread. `--write`
replaces compose/planner/rates.json.
"""

import argparse
import json
import math
import time
import warnings
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.special import log_ndtr

import compose as co
from benchmarks import standard_sets
from benchmarks.everyday import models as everyday
from benchmarks.planner import calibration_models
from benchmarks.problems import PROBLEMS
from compose.backends.base import Options
from compose.budget import SECONDS_PER_UNIT, Budget
from compose.planner import Choice, costs
from compose.planner.registry import CORE, DEPENDABLE, ENGINES, METHODS, SPECIALISTS
from compose.solve.attempts import solve_form

OFFERED = [method.name for method in (*CORE, *SPECIALISTS, *ENGINES)]
#: A run is stopped at this many times the best so far, within these seconds.
PATIENCE, SHORTEST, LONGEST = 4.0, 0.1, 5.0
#: No run is made that is forecast to take this many times its limit.
HOPELESS = 10
#: How far a rate may stray from its count, and a slope from zero or from its family's, before the data must speak.
RATE_PRIOR, SHARED_PRIOR, OWN_PRIOR = 0.6, 0.7, 0.25
#: The relative error of a measured time that is put down to noise.
NOISE = 0.25


def catalogue(standard):
    """For each name, a function that builds the problem anew, and its tolerance."""
    found = {}
    for name, build in (calibration_models.MODELS | everyday.MODELS).items():
        found[name] = cache(lambda build=build: build(np.random.default_rng(7)))
    for path in sorted(standard.rglob("*.*")) if standard else ():
        if "infeasible" not in str(path):
            found.setdefault(path.name.split(".")[0], cache(partial(standard_sets.load, path)))
    builders = {name: lambda load=load: (co.from_cvxpy(load()), 1e-6) for name, load in found.items()}
    for name, make in PROBLEMS.items():
        case = cache(partial(make, 0))
        builders[name] = lambda case=case: (case().model(co)[0], case().tol)
    return builders


def form_of(build):
    problem, tol = build()
    return problem._model.compiled(False).regrouped.form, tol


def candidates(build, repeated=False):
    form, tol = form_of(build)
    choice = Choice(form, "auto", Options(tol, repeated=repeated))
    offered = (choice.candidate(name) for name in OFFERED if name != "highs" or form.is_piecewise_linear)
    return choice, [each for each in offered if each.refusal is None]


def timed(build, method, limit):
    form, tol = form_of(build)
    start, budget = time.process_time(), Budget(limit)
    outcome = solve_form(Choice(form, method, Options(tol)), form.origin(), budget)
    solved = outcome.status == "optimal"
    return {"seconds": time.process_time() - start, "iterations": outcome.iterations, "solved": solved}


def measure(build, runs):
    best = min((run["seconds"] for run in runs.values() if run["solved"]), default=math.inf)
    for candidate in sorted(candidates(build)[1], key=lambda each: each.cost.expected):
        limit, estimate = min(max(PATIENCE * best, SHORTEST), LONGEST), candidate.cost.estimate
        if candidate.name in runs or (estimate.setup + 3 * estimate.per_iteration) * SECONDS_PER_UNIT > 2 * limit:
            continue
        if candidate.cost.seconds > HOPELESS * limit:
            continue
        run = timed(build, candidate.name, limit)
        expected = (estimate.setup + run["iterations"] * estimate.per_iteration) * SECONDS_PER_UNIT
        if run["seconds"] < SHORTEST / 2 or run["seconds"] > 5 * expected:  # It may have been loading a library.
            run = timed(build, candidate.name, limit)
        runs[candidate.name], best = run, min(best, run["seconds"] if run["solved"] else math.inf)


def samples(build, runs):
    """The runs, each with the work that the planner counts for it today."""
    for candidate in candidates(build, repeated=True)[1]:  # The libraries were loaded already.
        if (run := runs.get(candidate.name)) and run["iterations"]:
            form, estimate = candidate.method.form, candidate.method.estimate()
            once, each = costs.counted(form, estimate)
            work = once | {kind: count * run["iterations"] for kind, count in each.items()}
            model = costs.model_name(candidate.name, estimate)
            excess = math.log(run["iterations"] / estimate.iterations)
            yield run | {"model": model, "work": work, "excess": excess, "traits": costs.traits(form)}


def fit_rates(group):
    """Least squares on the logarithm of the time, given the iterations that each run took."""
    kinds = sorted({kind for sample in group for kind in sample["work"]})
    work = np.array([[sample["work"].get(kind, 0.0) for kind in kinds] for sample in group]) * SECONDS_PER_UNIT
    seconds = np.array([sample["seconds"] for sample in group])

    def misfit(logs):
        return np.append(np.log(work @ np.exp(logs) / seconds) / NOISE, logs / RATE_PRIOR)

    logs = least_squares(misfit, np.zeros(len(kinds)), loss="soft_l1").x
    return dict(zip(kinds, np.exp(logs), strict=True)), NOISE * misfit(logs)[: len(group)]


def fit_iterations(groups):
    """A log-normal regression in which a run that was stopped only says "more than this". A family shares slopes."""
    names = list(next(iter(groups.values()))[0]["traits"])
    data = [
        [np.array([read(sample) for sample in group]) for read in _READERS] for group in groups.values()
    ]  # fmt: skip
    loose = np.where(np.array(names) == "constant", 3.0, 1.0)

    def unpack(flat):
        slopes = flat[: -len(data)].reshape(-1, len(names))
        return slopes[0], slopes[1:], flat[-len(data) :]

    def surprise(flat):
        shared, own, log_spreads = unpack(flat)
        total = ((shared / SHARED_PRIOR / loose) ** 2).sum() / 2 + ((own / OWN_PRIOR / loose) ** 2).sum() / 2
        for (traits, excess, solved), slopes, log_spread in zip(data, own, log_spreads, strict=True):
            z = (excess - traits @ (shared + slopes)) / np.exp(log_spread)
            total += np.where(solved, z**2 / 2 + log_spread, -log_ndtr(-z)).sum() + 2 * (log_spread + 0.5) ** 2
        return total

    shared, own, log_spreads = unpack(minimize(surprise, np.zeros((len(data) + 1) * len(names) + len(data))).x)
    return {
        model: (dict(zip(names, shared + slopes, strict=True)), math.exp(math.exp(log_spread)))
        for model, slopes, log_spread in zip(groups, own, log_spreads, strict=True)
    }


_READERS = (lambda s: list(s["traits"].values()), lambda s: s["excess"], lambda s: s["solved"])


def fit(all_samples):
    families, fitted = defaultdict(lambda: defaultdict(list)), {}
    for sample in all_samples:
        method = sample["model"].split()[0]
        family = "simplex" if method == "highs" else "newton" if METHODS[method] in DEPENDABLE else "splitting"
        families[family][sample["model"]].append(sample)
    for groups in families.values():
        for model, (slopes, spread) in fit_iterations(groups).items():
            rates, errors = fit_rates(groups[model])
            fitted[model] = {"runs": len(errors), "spread": round(spread, 2)}
            fitted[model] |= {"rates": {kind: float(f"{rate:.3g}") for kind, rate in rates.items()}}
            fitted[model] |= {"slopes": {name: round(slope, 2) + 0.0 for name, slope in slopes.items()}}
            typical = math.exp(np.sqrt(np.mean(errors**2)))
            print(f"{model:28} {len(errors):3} runs: time an iteration within {typical:.2f}x, iterations {spread:.2f}x")
    return dict(sorted(fitted.items()))


def report(builders, kept):
    """Predicted and measured milliseconds; > marks a run that was stopped, and * the planner's choice."""
    regrets = []
    for name, runs in kept.items():
        choice, able = candidates(builders[name])
        cells = []
        for each in sorted((each for each in able if each.name in runs), key=lambda each: each.cost.expected):
            run, mark = runs[each.name], "*" * (each is choice.chosen or each.name == choice.chosen.name)
            cells.append(
                f"{mark}{each.name} {1e3 * each.cost.seconds:.0f}/{'>' * (not run['solved'])}{1e3 * run['seconds']:.0f}"
            )
        best = min((run["seconds"] for run in runs.values() if run["solved"]), default=math.nan)
        regrets.append(runs.get(choice.chosen.name, {"seconds": math.nan})["seconds"] / best)
        print(f"{name:26.26} {regrets[-1]:4.1f}x  {', '.join(cells)}")
    print(f"The first choice takes {np.exp(np.nanmean(np.log(regrets))):.2f}x the best method, on the fitted models.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--standard", type=Path, help="a folder of the standard test sets")
    parser.add_argument("--only", nargs="*", help="make runs for these models only")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    builders = catalogue(arguments.standard)
    kept = json.loads(arguments.runs.read_text()) if arguments.runs.exists() else {}
    for name in builders if arguments.only is None else arguments.only:
        measure(builders[name], kept.setdefault(name, {}))
        arguments.runs.write_text(json.dumps(kept))
    kept = {name: runs for name, runs in kept.items() if name in builders}
    fitted = fit([sample for name, runs in kept.items() for sample in samples(builders[name], runs)])
    costs.fitted().clear()
    costs.fitted().update(fitted)
    report(builders, kept)
    if arguments.write:
        costs.RATES_FILE.write_text(json.dumps(fitted, indent=1) + "\n")


if __name__ == "__main__":
    main()
