"""The PyTorch layer."""

import copy
import subprocess
import sys

import numpy as np
import pytest

import compose as co
from tests.derivatives.models import MODELS, ROLES, normal

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("error::compose.ComposeWarning")


def tensors(*values, dtype=None):
    return [torch.tensor(np.array(value), dtype=dtype, requires_grad=True) for value in values]


def projection(library=co):
    """x is the point clipped to [0, top]."""
    x, point, top = library.Variable(3), library.Parameter(3, name="point"), library.Parameter(name="top")
    problem = library.Problem(library.Minimize(library.sum_squares(x - point)), [x >= 0, x <= top])
    return problem, [point, top], [x]


POINTS = np.array([[-1.0, 0.5, 2.0], [0.3, 3.0, 4.0]])


@pytest.mark.parametrize("name", ["quadratic_programme", "semidefinite_programme", "complex_lasso"])
def test_gradcheck(name):
    problem = MODELS[name](np.random.default_rng(0))
    layer = co.torch_layer(problem, problem.parameters(), problem.variables())
    torch.manual_seed(0)
    inputs = tensors(*(each.value for each in problem.parameters()))
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True, check_forward_ad=True)


def test_gradcheck_of_a_batch():
    assert torch.autograd.gradcheck(co.torch_layer(*projection()), tensors(POINTS, 1.0))


BATCHED = ["quadratic_programme", "bounds", "semidefinite_variable", "functions_of_parameters", "blur_kernel"]
BATCHED += ["products_on_either_side", "complex_lasso", "huber", "norm2_columns", "groups", "nuclear_norm"]


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_is_its_instances_with_shared_gradients_summed(name, parity):
    rng = np.random.default_rng(0)
    problem = MODELS[name](rng) if name in MODELS else ROLES["penalty"](name, rng)
    parameters, variable = problem.parameters(), problem.variables()[0]
    layer, varies = co.torch_layer(problem, parameters, [variable]), (np.arange(len(parameters)) + parity) % 2 == 0
    varies[0] |= not varies.any()
    values = [np.array([p.value, 1.1 * p.value]) if v else p.value for p, v in zip(parameters, varies, strict=True)]
    weights = torch.tensor(normal(rng, 2, *variable.shape))
    together, apart = tensors(*values), tensors(*values)
    (whole,) = layer(*together)
    parts = torch.stack([layer(*(t[k] if v else t for t, v in zip(apart, varies, strict=True)))[0] for k in range(2)])
    torch.testing.assert_close(whole, parts)
    for output in (whole, parts):
        (weights * output).sum().real.backward()
    for ours, theirs in zip(together, apart, strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("library", ["compose", "cvxpy"])
def test_values_and_gradients_keep_their_precision(library, dtype):
    problem, parameters, variables = projection(pytest.importorskip(library))
    layer, (point, top) = co.torch_layer(problem, parameters, variables), tensors(POINTS, 1.0, dtype=dtype)
    (x,) = layer(point, top)
    x.sum().backward()
    assert isinstance(layer, torch.nn.Module)
    torch.testing.assert_close(x, point.clamp(0, 1))
    torch.testing.assert_close(point.grad, torch.tensor([[0, 1, 0], [1, 0, 0]], dtype=dtype))
    torch.testing.assert_close(top.grad, torch.tensor(3, dtype=dtype))
    assert problem.status is None and all(each.value is None for each in parameters + variables)


def test_several_calls_before_one_backward():
    x, scale, b = co.Variable(), co.Parameter(), co.Parameter()
    layer = co.torch_layer(co.Problem(co.square(scale * x - b)), [scale, b], [x])
    first, second, start = tensors(2.0, 5.0, 3.0)
    (middle,) = layer(first, start)
    (end,) = copy.deepcopy(layer)(second, layer(first, middle)[0])
    end.backward()
    assert [each.grad.item() for each in (first, second, start)] == pytest.approx([-0.15, -0.03, 0.05])


def test_structured_variables_and_parameters_that_are_left_out():
    cp = pytest.importorskip("cvxpy")
    X, target, shift = cp.Variable((2, 2), diag=True), cp.Parameter((2, 2)), cp.Parameter(value=1.0)
    layer = co.torch_layer(cp.Problem(cp.Minimize(cp.sum_squares(X - target - shift))), [target], [X])
    shift.value, (given,) = 2.0, tensors(np.ones((2, 2)))
    (found,) = layer(given)
    found.sum().backward()
    np.testing.assert_allclose(found.detach(), 3 * np.eye(2))
    np.testing.assert_allclose(given.grad, np.eye(2))


@pytest.mark.parametrize("cone", ["SOC", "ExpCone", "PowCone3D"])
def test_projections_on_the_cones_of_cvxpy(cone):
    cp = pytest.importorskip("cvxpy")
    x, point = cp.Variable(3), cp.Parameter(3)
    arguments = {"SOC": (x[0], x[1:]), "ExpCone": (x[0], x[1], x[2]), "PowCone3D": (x[0], x[1], x[2], 0.3)}[cone]
    layer = co.torch_layer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [getattr(cp, cone)(*arguments)]), [point], [x]
    )
    # On the curved part, inside, at the apex and on a flat face, for one cone or another.
    points = [
        [1.0, 1.0, 1.5],
        [3.0, 1.0, 0.5],
        [-1.0, 1.0, 2.0],
        [-3.0, -2.0, -0.1],
        [-1.0, -1.0, 2.0],
        [1.0, -3.0, -2.0],
    ]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(layer, tensors(points), fast_mode=True)


def test_a_failed_instance_is_named():
    layer = co.torch_layer(*projection())
    with pytest.raises(co.DerivativeError, match="Instance 1 .* infeasible"):
        layer(*tensors(POINTS, [1.0, -1.0]))
    with pytest.raises(co.DerivativeError, match="infeasible"):
        layer(*tensors(POINTS[0], -1.0))
    with pytest.raises(co.DataError, match="Instance 1"):
        layer(*tensors(POINTS, [1.0, np.nan]))


def test_a_kink_names_its_instance():
    (x,) = co.torch_layer(*projection())(*tensors(POINTS, [1.0, 3.0]))
    with pytest.warns(co.ComposeWarning, match="Instance 1: .* not differentiable"):
        x.sum().backward()


def test_batches_of_none_and_of_one():
    layer = co.torch_layer(*projection())
    for count in (0, 1):
        point, top = tensors(POINTS[:count], 1.0)
        (x,) = layer(point, top)
        x.sum().backward()
        assert x.shape == point.grad.shape == (count, 3) and top.grad == count


def test_bad_arguments():
    problem, (point, top), (x,) = projection()
    layer = co.torch_layer(problem, [point, top], [x])
    with pytest.raises(TypeError, match="point, top"):
        layer(*tensors(POINTS))
    with pytest.raises(co.ShapeError, match="point has shape"):
        layer(*tensors(POINTS.T, 1.0))
    with pytest.raises(co.ShapeError, match="2 for point and 3 for top"):
        layer(*tensors(POINTS, np.ones(3)))
    with pytest.raises(co.DataError, match="not a parameter"):
        co.torch_layer(problem, [x], [x])
    with pytest.raises(co.DataError, match="not a variable"):
        co.torch_layer(problem, [point], [co.Variable()])
    with pytest.raises(co.DCPError):
        co.torch_layer(co.Problem(-co.sum_squares(x - point)), [point], [x])
    with pytest.raises(TypeError, match="twice"):
        co.torch_layer(problem, [point, point], [x])
    with pytest.raises(TypeError, match="tolerance"):
        co.torch_layer(problem, [point], [x], tolerance=1)


def test_pytorch_loads_on_first_use():
    script = "import sys, compose; compose.torch_layer; assert 'torch' not in sys.modules; sys.modules['torch'] = None"
    run = subprocess.run(
        [sys.executable, "-c", script + "; compose.torch_layer(0, [], [])"], capture_output=True, text=True
    )
    assert "compose-opt[torch]" in run.stderr
