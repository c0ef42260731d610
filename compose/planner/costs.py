"""The one cost model: from a method's counted work to time, and from a form's traits to a range of iterations.

The coefficients in `rates.json` are fitted to measurements by `benchmarks/planner/refit.py`. No clock is read here.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from compose.backends.base import Estimate
from compose.backends.interior_point.forecast import coupling
from compose.budget import SECONDS_PER_UNIT
from compose.canonical.form import Form, Term
from compose.kernels.threads import SLAB
from compose.operators import CALL_COST

RATES_FILE = Path(__file__).with_name("rates.json")
#: A method that needs this many bytes counts as taking twice its time.
DOUBLING_MEMORY = 1e9
#: The power of the spread by which iterations are raised: about the mean, but for the tail that hand-over cuts off.
CAUTION = 0.5
#: Setting a method up, iterating and testing the result go over the data at least this often.
LEAST_PASSES = 100


@dataclass(frozen=True)
class Cost:
    """An estimate at the measured rates. Two runs in three take within a factor `spread` of its iterations."""

    estimate: Estimate
    spread: float

    @property
    def seconds(self) -> float:
        return self.estimate.total * SECONDS_PER_UNIT

    @property
    def iterations(self) -> tuple[float, float]:
        return self.estimate.iterations / self.spread, self.estimate.iterations * self.spread

    @property
    def expected(self) -> float:
        """What the planner compares: the time for somewhat more iterations than the median, raised for memory."""
        estimate = self.estimate
        count = estimate.iterations * self.spread**CAUTION
        seconds = (estimate.setup + count * estimate.per_iteration) * SECONDS_PER_UNIT
        return seconds * (1 + estimate.memory / DOUBLING_MEMORY)

    def __str__(self) -> str:
        low, high = (_rounded(max(count, 1.0)) for count in self.iterations)
        time = f"{_rounded(1e3 * self.seconds)} ms" if self.seconds < 1 else f"{_rounded(self.seconds)} s"
        memory = f", with {_rounded(self.estimate.memory / 1e6)} MB" * (self.estimate.memory >= 1e7)
        return f"about {time}, in {low} to {high} iterations{memory}"


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}' if number >= 10 else f'{number:.1g}'):,.10g}"


@cache
def fitted() -> dict[str, Any]:
    return json.loads(RATES_FILE.read_text())


def model_name(method: str, estimate: Estimate) -> str:
    return f"{method} ({estimate.variant})" if estimate.variant else method


def counted(form: Form, estimate: Estimate) -> tuple[dict[str, float], dict[str, float]]:
    """The work of a solve by kind: what is done once, the optimality tests included, and what each iteration does."""
    lines = form.size + sum(term.function.size for term in form.terms)
    once = {
        "setup": estimate.setup,
        "solve": 500 * CALL_COST * (2 + len(form.terms)),
        "tests": 10 * sum(3 * term.operator.cost + 2 * term.function.prox_cost for term in form.terms) + 500 * lines,
    }
    spectral = sum(term.function.prox_cost for term in form.terms if _is_spectral(term))
    spectral = min(spectral, estimate.per_iteration)
    loop = {
        "step": estimate.per_iteration - spectral,
        "spectral": spectral,
        "loop": 20 * CALL_COST * (1 + len(form.terms)),
        "sweeps": 10.0 * lines,
    }
    # A small eigendecomposition is far slower than its arithmetic, by a time that grows with its order.
    loop["spectral rows"] = sum(
        5 * CALL_COST * ties.order * ties.cones for ties in (coupling(t.function) for t in form.terms)
    )
    return once, dict(estimate.parts) or loop


def least_seconds(form: Form) -> float:
    """What a method that splits or factorises would take at the very least."""
    lines = form.size + sum(term.function.size for term in form.terms)
    return LEAST_PASSES * (2 * sum(term.operator.cost for term in form.terms) + 30 * lines) * SECONDS_PER_UNIT


def _spread_of_columns(term: Term) -> float:
    squares = term.operator.column_squares()
    squares = squares[:: squares.size // SLAB | 1]  # A sample says enough of a large map.
    squares = squares[squares > 0]
    return float(np.log(squares).std()) / 2 if squares.size else 0.0


def _is_spectral(term: Term) -> bool:
    return bool(coupling(term.function).order)


def traits(form: Form) -> dict[str, float]:
    """What the number of iterations depends on: how polyhedral the form is, and how well it is conditioned."""
    composed = [form.terms[index] for index in form.indices("composed")]
    smooth = [form.terms[index] for index in form.indices("smooth")]
    constraints = [term for term in composed if not term.function.full_domain]
    mapped = [term for term in composed if term.function.size < term.operator.entries < math.inf]
    curved = sum(
        t.function.size for t in smooth if t.operator.entries <= t.function.size and t.function.strong_convexity
    )
    size, rows = max(form.size, 1), sum(term.function.size for term in mapped)
    return {
        "constant": 1.0,
        "piecewise linear": float(form.is_piecewise_linear),
        "no curvature": float(not any(term.function.smooth for term in form.terms)),
        "strongly convex": min(curved / size, 1.0),
        "polyhedral rows": min(sum(term.function.size for term in mapped if term.function.polyhedral) / size, 1.0),
        "constrained rows": min(sum(term.function.size for term in constraints if term in mapped) / size, 1.0),
        "several constraints": float(len(constraints) > 1),
        "sparse maps": float(any(not term.operator.is_dense for term in mapped)),
        "plain maps": float(all(term.operator.is_structured or term.selection is not None for term in composed)),
        "spectral": float(any(_is_spectral(term) for term in form.terms)),
        "spectral penalty": float(any(_is_spectral(term) and not term.function.indicator for term in form.terms)),
        "tall": math.log(max(rows / size, 1.0)) / 4,
        "uneven columns": min(max(map(_spread_of_columns, mapped), default=0.0), 2.0),
        "size": math.log(size / 1000) / 4,
    }


def priced(method: str, form: Form, estimate: Estimate, found: Mapping[str, float]) -> Cost:
    """`found` holds the form's `traits`. A method or a kind of work that was never measured keeps its own count."""
    model = fitted().get(model_name(method, estimate), {})
    rates, slopes = model.get("rates", {}), model.get("slopes", {})
    setup, step = (sum(rates.get(kind, 1.0) * work for kind, work in each.items()) for each in counted(form, estimate))
    iterations = estimate.iterations * math.exp(sum(slopes.get(name, 0.0) * value for name, value in found.items()))
    return Cost(Estimate(setup, step, iterations, estimate.memory), model.get("spread", 3.0))
