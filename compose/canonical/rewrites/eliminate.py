"""A variable that an equation determines is replaced by what the equation makes it."""

from dataclasses import replace

import numpy as np

from compose import budget
from compose.arrays import Array, dot
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten
from compose.functions import Box
from compose.operators import Operator, Select, add, chain, place, restrict, zero

MOST_ELIMINATED = 16


def eliminate_determined(form: Form) -> Rewritten | None:
    current = Rewritten(form)
    for _ in range(MOST_ELIMINATED):
        if (following := current.then(_eliminate_one)) is current:
            break
        current = following
    return current if current.descriptions else None


def _touches(operator: Operator, start: int, stop: int) -> bool:
    return bool(operator.support()[start:stop].any())


def _eliminate_one(form: Form) -> Rewritten | None:
    if len(form.blocks) < 2:
        return None
    for index, term in enumerate(form.terms):
        if not (isinstance(term.function, Box) and term.function.is_equation):
            continue
        for block in reversed(form.blocks):
            budget.check()
            if len(block) != term.function.size or not term.operator.support()[block.start : block.stop].all():
                continue
            select = restrict(term.operator, block.start, block.stop).selection()
            if select is not None and select.injective:
                return _substituted(form, index, block, select, term.function.lower - term.shift)
    return None


def _without(operator: Operator, block: range) -> Operator:
    rows, columns = operator.shape
    sides = [(0, 0, block.start), (block.start, block.stop, columns)]
    parts = [(at, restrict(operator, start, stop)) for at, start, stop in sides if _touches(operator, start, stop)]
    return place(parts, columns - len(block)) if parts else zero(rows, columns - len(block))


def _substituted(form: Form, index: int, block: range, select: Select, target: Array) -> Rewritten:
    cut = slice(block.start, block.stop)
    order = np.argsort(select.index)
    negated_inverse = Select(order, -1 / np.broadcast_to(select.weights, order.size)[order], order.size)
    slope = chain(negated_inverse, _without(form.terms[index].operator, block))
    intercept = negated_inverse.apply(-target)
    others = [i for i in range(len(form.terms)) if i != index]
    users = {
        i: restrict(form.terms[i].operator, block.start, block.stop)
        for i in others
        if _touches(form.terms[i].operator, block.start, block.stop)
    }

    def rewritten(i: int) -> Term:
        term, rest = form.terms[i], _without(form.terms[i].operator, block)
        if i not in users:
            return replace(term, operator=rest)
        through, offset = chain(users[i], slope), term.shift + users[i].apply(intercept)
        operator = add([rest, through]) if rest.support().any() else through
        return replace(term, operator=operator, offset=offset if offset.any() else None)

    def enter(point: Point) -> Point:
        return Point(np.delete(point.x, cut), tuple(point.duals[i] for i in others))

    def restore(point: Point) -> Point:
        x = np.insert(point.x, block.start, slope.apply(point.x) + intercept)
        duals = [*point.duals[:index], None, *point.duals[index:]]
        pull = form.linear[cut]
        for i, operator in users.items():
            dual, term = duals[i], form.terms[i]
            pull = pull + operator.adjoint(term.function.subgradient(term.argument(x)) if dual is None else dual)
        duals[index] = negated_inverse.adjoint(pull)
        return Point(x, tuple(duals))

    reduced = Form(
        tuple(map(rewritten, others)),
        np.delete(form.linear, cut) + slope.adjoint(form.linear[cut]),
        form.constant + dot(form.linear[cut], intercept),
        tuple(
            b if b.start < block.start else range(b.start - len(block), b.stop - len(block))
            for b in form.blocks
            if b != block
        ),
    )
    return Rewritten(
        reduced, (f"eliminated a variable of size {len(block)} that an equation determines",), enter, restore
    )
