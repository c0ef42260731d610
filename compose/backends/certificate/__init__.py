"""The one test that every method's answer passes through."""

from compose.backends.certificate.attainment import approached_limit, is_attained
from compose.backends.certificate.optimality import Assessment, Certificate
from compose.backends.certificate.rays import proves_infeasible, proves_unbounded
from compose.backends.certificate.snap import snapped

__all__ = [
    "Assessment",
    "Certificate",
    "approached_limit",
    "is_attained",
    "proves_infeasible",
    "proves_unbounded",
    "snapped",
]
