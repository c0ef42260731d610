"""Translates what a ConeBuilder has collected into CVXPY, and solves with Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Tolerances this tight are often met only nearly.
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def translate(builder):
    """The unknowns, the objective and the constraints."""
    x = cp.Variable(builder.unknowns)

    def flat(forms):
        return forms.widened(builder.unknowns) @ x + forms.constant.ravel()

    objective = sum(cp.sum(flat(forms)) for forms in builder.linear)
    for forms, hessian in builder.quadratic:
        matrix = np.diag(hessian) if hessian.ndim == 1 else sp.csr_array(hessian).toarray()
        objective += cp.quad_form(flat(forms), matrix, assume_PSD=True) / 2
    constraints = []
    for membership in builder.memberships:
        forms = membership.forms
        match membership.cone:
            case "zero":
                constraints.append(flat(forms) == 0)
            case "nonneg":
                constraints.append(flat(forms) >= 0)
            case "second_order":
                constraints += [cp.SOC(flat(forms[i, :1])[0], flat(forms[i, 1:])) for i in range(forms.shape[0])]
            case "semidefinite":
                constraints.append(cp.reshape(flat(forms + forms.T), forms.shape, order="C") >> 0)
            case "exponential":
                constraints.append(cp.ExpCone(*(flat(forms[:, i]) for i in range(3))))
            case "power":
                constraints.append(cp.PowCone3D(*(flat(forms[:, i]) for i in range(3)), membership.exponent))
    return x, objective, constraints
