"""The methods, by name."""

from compose.backends.admm import ADMM
from compose.backends.base import Method
from compose.backends.baselines.ama import AMA
from compose.backends.baselines.douglas_rachford import DouglasRachford
from compose.backends.baselines.dual_proximal_gradient import DualProximalGradient
from compose.backends.baselines.gadm import GADM
from compose.backends.baselines.mfbs import MFBS
from compose.backends.baselines.subgradient import Subgradient
from compose.backends.condat_vu import CondatVu
from compose.backends.coordinate.method import CoordinateDescent
from compose.backends.egadm import EGADM
from compose.backends.engines import PIQP, Clarabel, HiGHS
from compose.backends.interior_point import InteriorPoint
from compose.backends.ppg import PPG
from compose.backends.proximal_ama import ProximalAMA
from compose.backends.proximal_gradient import ProximalGradient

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
