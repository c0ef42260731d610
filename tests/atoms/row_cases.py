"""Atoms of a whole row, each beside the same function in CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from compose import atoms


@dataclass
class Case:
    atom: atoms.ConvexAtom
    width: int
    model: object

    def rows(self, seed, count=3):
        return 1.5 * np.random.default_rng(seed).standard_normal((count, self.width))

    def interior(self, seed, count=3):
        return self.atom.prox(np.abs(self.rows(seed, count)) + 0.1, 0.05)


def matrix(u, shape):
    return cp.reshape(u, shape, order="C")


def symmetric(u, n):
    return (matrix(u, (n, n)) + matrix(u, (n, n)).T) / 2


def doubled(u, shape):
    """The real matrix with the singular values of a complex one, twice each."""
    real, imaginary = matrix(u[0::2], shape), matrix(u[1::2], shape)
    return cp.bmat([[real, -imaginary], [imaginary, real]])


def sorted_l1(weights):
    return Case(atoms.SortedL1(weights), len(weights), lambda u: cp.dotsort(cp.abs(u), np.array(weights, float)))


def quad_form(root, kind=np.asarray):
    return Case(atoms.QuadForm(kind(root.T @ root)), root.shape[1], lambda u: cp.sum_squares(root @ u))


ROOT = np.random.default_rng(0).standard_normal((7, 5))

CASES = {
    "norm1": Case(atoms.Norm1(), 5, cp.norm1),
    "norm2": Case(atoms.Norm2(), 5, cp.norm2),
    "norm_inf": Case(atoms.NormInf(), 5, cp.norm_inf),
    "pnorm_1.25": Case(atoms.PNorm(1.25), 5, lambda u: cp.pnorm(u, 1.25)),
    "pnorm_3": Case(atoms.PNorm(3), 5, lambda u: cp.pnorm(u, 3)),
    "sum_squares": Case(atoms.SumSquares(), 5, cp.sum_squares),
    "quad_form": quad_form(ROOT),
    "quad_form_singular": quad_form(ROOT[:3]),
    "quad_form_sparse": quad_form(np.diff(np.eye(5), axis=0), sp.csr_array),
    "max": Case(atoms.Max(), 5, cp.max),
    "sum_largest": Case(atoms.SumLargest(2), 5, lambda u: cp.sum_largest(u, 2)),
    "sum_largest_2.3": Case(
        atoms.SumLargest(2.3), 5, lambda u: 0.7 * cp.sum_largest(u, 2) + 0.3 * cp.sum_largest(u, 3)
    ),
    "sum_largest_all": Case(atoms.SumLargest(7), 5, cp.sum),
    "sorted_l1": sorted_l1([2, 2, 1, 0.5, 0]),
    "sorted_l1_network": sorted_l1(np.linspace(2, 0.1, 11)),
    "log_sum_exp": Case(atoms.LogSumExp(), 5, cp.log_sum_exp),
    "rel_entr": Case(atoms.RelativeEntropy(), 2, lambda u: cp.rel_entr(u[0], u[1])),
    "quad_over_lin": Case(atoms.QuadOverLin(), 4, lambda u: cp.quad_over_lin(u[:3], u[3])),
    "geo_mean": Case(atoms.NegGeoMean(None), 3, lambda u: -cp.geo_mean(u)),
    "geo_mean_weighted": Case(atoms.NegGeoMean([1, 0, 2, 5]), 4, lambda u: -cp.geo_mean(u[[0, 2, 3]], [1, 2, 5])),
    "nuclear_wide": Case(atoms.NuclearNorm((2, 3)), 6, lambda u: cp.normNuc(matrix(u, (2, 3)))),
    "nuclear_tall": Case(atoms.NuclearNorm((4, 3)), 12, lambda u: cp.normNuc(matrix(u, (4, 3)))),
    "nuclear_complex": Case(atoms.NuclearNorm((3, 2), True), 12, lambda u: cp.normNuc(doubled(u, (3, 2))) / 2),
    "sigma_max": Case(atoms.SigmaMax((3, 2)), 6, lambda u: cp.sigma_max(matrix(u, (3, 2)))),
    "sigma_max_complex": Case(atoms.SigmaMax((2, 3), True), 12, lambda u: cp.sigma_max(doubled(u, (2, 3)))),
    "lambda_max": Case(atoms.LambdaMax(3), 9, lambda u: cp.lambda_max(symmetric(u, 3))),
    "log_det": Case(atoms.NegLogDet(3), 9, lambda u: -cp.log_det(symmetric(u, 3))),
}
