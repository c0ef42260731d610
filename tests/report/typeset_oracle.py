"""Evaluates the formulas of a sheet with NumPy, as a reader of the page would."""

import numpy as np
from scipy.special import expit, softmax, xlogy

from compose.operators import Operator
from compose.report.maths import calculus, classical, sheet, symbols


def _soft(v, s):
    return np.sign(v) * np.maximum(np.abs(v) - s, 0)


def _svt(v, s):
    side = round(v.size**0.5)
    left, values, right = np.linalg.svd(v.reshape(side, side))
    return (left * _soft(values, s) @ right).ravel()


MEANINGS = {
    calculus.SOFT: _soft,
    calculus.CLIP: np.clip,
    calculus.SHRINK: lambda v, s: max(1 - s / (np.linalg.norm(v) or 1), 0) * v,
    calculus.BALL: lambda v, s: min(1, s / (np.linalg.norm(v) or 1)) * v,
    calculus.SVT: _svt,
    calculus.SIGMOID: expit,
    calculus.SIGN: np.sign,
    calculus.EXP: np.exp,
    calculus.SOFTMAX: softmax,
    calculus.MAXIMUM: np.maximum,
    calculus.MINIMUM: np.minimum,
    calculus.NEGENTROPY: lambda v: np.sum(xlogy(v, v) + xlogy(1 - v, 1 - v)),
    classical.NEXT_A: lambda a: (1 + np.sqrt(1 + 4 * a**2)) / 2,
    classical.MOMENTUM: lambda a, new_a, move: (a - 1) / new_a * move,
    symbols.TRANSPOSE: np.transpose,
    symbols.INVERSE: np.linalg.inv,
    symbols.INNER: lambda a, b: np.sum(a * b),
    symbols.SQUARED_NORM: lambda v: v @ v,
    sheet.PICK: lambda v, index: v[index],
    r"\mathbf{1}^{\top}%s": np.sum,
    r"\Vert %s\Vert_2": np.linalg.norm,
}


class Reader:
    def __init__(self, page, size, iteration=1):
        self.known = {
            symbol.name: value.apply_many(np.eye(value.shape[1])) if isinstance(value, Operator) else value
            for symbol, value in page.data.items()
        }
        self.functions = {rf"\varphi_{{{each.label}}}": each.function for each in page._calculi.values()}
        self.known["I"] = np.eye(size)
        self.meanings = MEANINGS | {r"\frac{%s}{\sqrt{k}}\,%s": lambda t, g: t / np.sqrt(iteration) * g}

    def __call__(self, formula):
        if formula.is_Number:
            return float(formula)
        if formula.is_Symbol:
            return self.known[formula.name]
        if isinstance(formula, symbols.Call) and formula.template in (calculus.PROX, r"%s'\left(%s\right)"):
            step, name = formula.args[1].as_coeff_Mul()
            function, v = self.functions[name.name], self(formula.args[2])
            return function.prox(v, float(step)) if formula.template == calculus.PROX else function.subgradient(v)
        if isinstance(formula, symbols.Call):
            return self.meanings[formula.template](*map(self, formula.args[1:]))
        if isinstance(formula, symbols.Cases):
            return self._cases(formula)
        first, *others = map(self, formula.args)
        if isinstance(formula, symbols.Product):
            return first @ (others[0] if np.ndim(others[0]) else np.full(first.shape[1], others[0]))
        for other in others:
            first = first + other if formula.is_Add else first * other if formula.is_Mul else first**other
        return first

    def _cases(self, formula):
        pieces = {where.name.partition("}")[2]: self(piece) for piece, where in formula.args}
        rest = pieces.pop("", None)
        whole = np.zeros(sum(self.known[name].size for name in pieces)) if rest is None else rest.copy()
        for name, piece in pieces.items():
            whole[self.known[name]] = piece
        return whole
