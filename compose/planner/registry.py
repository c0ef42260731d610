"""The methods, by name."""

import difflib
from typing import Any

from compose.backends.admm import ADMM
from compose.backends.base import Method
from compose.backends.baselines.ama import AMA
from compose.backends.baselines.douglas_rachford import DouglasRachford
from compose.backends.baselines.dual_proximal_gradient import DualProximalGradient
from compose.backends.baselines.gadm import GADM
from compose.backends.baselines.mfbs import MFBS
from compose.backends.baselines.subgradient import Subgradient
from compose.backends.classical.adapter import own_method
from compose.backends.classical.forward_backward import FISTA, ISTA, ProximalPoint
from compose.backends.classical.multipliers import DualAscent, MethodOfMultipliers
from compose.backends.classical.primal_dual import PAPC, PD3O, ChambollePock
from compose.backends.classical.saddles import CondatVuOnSplit, MFBSOnSplit, PPGOnSplit
from compose.backends.classical.three_operator import ADMMOnSplit, DavisYin, DouglasRachfordOnSplit, PeacemanRachford
from compose.backends.condat_vu import CondatVu
from compose.backends.coordinate.method import CoordinateDescent
from compose.backends.egadm import EGADM
from compose.backends.engines import PIQP, Clarabel, HiGHS
from compose.backends.interior_point import InteriorPoint
from compose.backends.ppg import PPG
from compose.backends.proximal_ama import ProximalAMA
from compose.backends.proximal_gradient import ProximalGradient
from compose.errors import PlanningError

#: The defaults for their own classes of problem. Where two classes overlap, the earlier method has the claim.
CORE: tuple[type[Method], ...] = (ProximalAMA, EGADM, PPG)
#: These take over where structure makes them clearly faster, or where no core method applies.
SPECIALISTS: tuple[type[Method], ...] = (ProximalGradient, CoordinateDescent, ADMM, CondatVu, InteriorPoint)
#: Compiled solvers, for what has no structure to exploit.
ENGINES: tuple[type[Method], ...] = (PIQP, HiGHS, Clarabel)
#: Those whose cost hardly depends on the conditioning.
DEPENDABLE: tuple[type[Method], ...] = (InteriorPoint, *ENGINES)
#: Those that follow the central path.
INTERIOR: tuple[type[Method], ...] = (InteriorPoint, PIQP, Clarabel)
#: Those that apply only where nothing needs splitting.
QUICK: tuple[type[Method], ...] = (ProximalGradient, CoordinateDescent)
#: These run when they are asked for, each beside the method that the planner prefers to it.
BASELINES: dict[type[Method], type[Method]] = {
    DualProximalGradient: ProximalAMA,
    AMA: ProximalAMA,
    GADM: EGADM,
    MFBS: PPG,
    DouglasRachford: ADMM,
    Subgradient: ADMM,
}
#: Those to which a stalled run may be handed.
SUCCESSORS: tuple[type[Method], ...] = (*DEPENDABLE, ADMM, PPG, CondatVu)

METHODS: dict[str, type[Method]] = {method.name: method for method in (*CORE, *SPECIALISTS, *ENGINES, *BASELINES)}


def _renamed(method: type[Method], name: str) -> type[Method]:
    return type(method.__name__, (method,), {"name": name, "__module__": method.__module__})


#: These run as written, on the model's split, and the planner never weighs them against the others.
CLASSICAL: dict[str, type[Method]] = {
    method.name: method
    for method in (
        *(ISTA, _renamed(ISTA, "forward_backward"), FISTA, ProximalPoint, DavisYin, PeacemanRachford),
        *(ChambollePock, _renamed(ChambollePock, "pdhg"), PD3O, PAPC, DualAscent, MethodOfMultipliers),
    )
}
#: What runs under these names on a split in which the user has moved a term.
ON_CHOSEN_SPLIT: dict[str, type[Method]] = {
    method.name: method
    for method in (
        *(_renamed(ISTA, "proximal_gradient"), DouglasRachfordOnSplit, ADMMOnSplit),
        *(PPGOnSplit, CondatVuOnSplit, MFBSOnSplit),
    )
}


def listed(method: Any) -> list[Any]:
    return list(method) if isinstance(method, list | tuple | set | frozenset) else [method]


def needs_split(method: Any) -> bool:
    """Whether any of the methods asked for is written against a split."""
    return any(callable(each) or (isinstance(each, str) and each in CLASSICAL) for each in listed(method))


def method_for(given: Any, split: Any = None) -> type[Method]:
    """From a name, or from a generator function of a split."""
    if callable(given):
        return own_method(given)
    known = METHODS | CLASSICAL | (ON_CHOSEN_SPLIT if getattr(split, "_gains", None) else {})
    if isinstance(given, str) and given in known:
        return known[given]
    close = difflib.get_close_matches(str(given).lower(), known, 3)
    hint = f"Did you mean {' or '.join(map(repr, close))}? " if close else ""
    raise PlanningError(f"There is no method {given!r}. {hint}The methods are: auto, {', '.join(known)}.")
