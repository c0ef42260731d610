"""Elementwise atoms, each beside the same function in CVXPY."""

import cvxpy as cp

from compose import atoms

ENTRY_CASES = {
    "abs": (atoms.Abs(), cp.abs),
    "pos": (atoms.Pinball(0.0, 1.0), cp.pos),
    "quantile": (atoms.Pinball(-0.3, 7.0), lambda u: cp.maximum(-0.3 * u, 7 * u)),
    "falling_lines": (atoms.Pinball(-2.0, -0.5), lambda u: cp.maximum(-2 * u, -0.5 * u)),
    "square": (atoms.Square(), cp.square),
    "squared_hinge": (atoms.SquaredHinge(), lambda u: cp.square(cp.pos(u))),
    "huber": (atoms.Huber(0.7), lambda u: cp.huber(u, 0.7)),
    "softplus": (atoms.Softplus(), cp.logistic),
    "exp": (atoms.Exp(), cp.exp),
    "neg_log": (atoms.NegLog(), lambda u: -cp.log(u)),
    "neg_entropy": (atoms.NegEntropy(), lambda u: -cp.entr(u)),
    "inv_pos": (atoms.InvPos(), cp.inv_pos),
    "neg_sqrt": (atoms.NegSqrt(), lambda u: -cp.sqrt(u)),
    "power_4": (atoms.Power(4), lambda u: cp.power(u, 4)),
    "power_1.25": (atoms.Power(1.25), lambda u: cp.power(cp.abs(u), 1.25)),
    "power_0.75": (atoms.Power(0.75), lambda u: -cp.power(u, 0.75)),
    "power_-2.5": (atoms.Power(-2.5), lambda u: cp.power(u, -2.5)),
}
