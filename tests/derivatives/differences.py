"""Central differences of solutions, which know nothing of how derivatives are found."""

import warnings

import numpy as np

from tests.derivatives.models import normal


def random_like(leaf, rng):
    entries = normal(rng, *leaf.shape, is_complex=leaf.is_complex)
    return (entries + entries.T) / 2 if leaf.symmetric else entries


def inner(first, second):
    return sum(np.vdot(a, b).real for a, b in zip(first, second, strict=True))


def exact_solution(problem):
    """A solve's error is about the root of its tolerance, too much to take differences of, so it is polished."""
    problem.solve(requires_grad=True)
    with warnings.catch_warnings(action="ignore"):
        polished = problem._last_solve._linearised(problem._model, problem.batch).values
    for variable, stack in polished.items():
        assert np.allclose(stack[0], variable.value, atol=1e-2 * np.abs(stack).max() + 1e-6)
    return [stack[0] for stack in polished.values()]


def central_difference(problem, deltas, step=1e-6):
    """The variables' moves along the deltas."""
    parameters, ends = problem.parameters(), []
    values = [parameter.value for parameter in parameters]
    for sign in (1, -1):
        for parameter, value, delta in zip(parameters, values, deltas, strict=True):
            parameter.value = value + sign * step * delta
        ends.append(exact_solution(problem))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    return [(ahead - behind) / (2 * step) for ahead, behind in zip(*ends, strict=True)]


def both_modes(problem, rng, **options):
    """Random deltas with the moves that they cause, and random gradients with the parameters' gradients."""
    parameters, variables = problem.parameters(), problem.variables()
    problem.solve(requires_grad=True, **options)
    for parameter in parameters:
        parameter.delta = random_like(parameter, rng)
    for variable in variables:
        variable.gradient = random_like(variable, rng)
    problem.derivative()
    problem.backward()
    return tuple(
        [getattr(leaf, name) for leaf in leaves] for name in ("delta", "gradient") for leaves in (parameters, variables)
    )


def check(problem, rng, adjoint=1e-9, step=1e-6):
    deltas, moves, gradients, seeds = both_modes(problem, rng)
    expected = central_difference(problem, deltas, step)
    size = np.sqrt(inner(expected, expected))
    assert size > 1e-3
    for move, difference in zip(moves, expected, strict=True):
        np.testing.assert_allclose(move, difference, atol=1e-4 * size)
    scale = size * np.sqrt(inner(seeds, seeds))
    assert abs(inner(gradients, deltas) - inner(seeds, expected)) <= 1e-4 * scale
    assert abs(inner(gradients, deltas) - inner(seeds, moves)) <= adjoint * scale
