"""Under each of PyTorch's transforms, the layer is right or refuses. Here it computes a logarithm."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import compose as co

torch = pytest.importorskip("torch")
func, functional = torch.func, torch.autograd.functional
POINTS = torch.tensor([[1.0, 2, 3], [0.5, 4, 1.5]], dtype=torch.float64)


def logarithms(count=1):
    x, p = co.Variable(3), co.Parameter(3)
    problem = co.Problem(co.sum(co.exp(x)) - p @ x)
    return [lambda t, layer=layer: layer(t)[0] for layer in [co.torch_layer(problem, [p], [x]) for _ in range(count)]]


def loss(f):
    return lambda t: f(t).square().sum()


def compiled_gradient(f):
    t = POINTS[0].clone().requires_grad_()
    torch.compile(lambda t: f(2 * t).sin().sum(), backend="aot_eager")(t).backward()
    return t.grad


FIRST_ORDER = {
    "jvp by two backward passes": lambda f: functional.jvp(f, *POINTS)[1],
    "grad": lambda f: func.grad(loss(f))(POINTS[0]),
    "vmap": lambda f: func.vmap(f, in_dims=1)(POINTS.T),
    "vmap of grad": lambda f: func.vmap(func.grad(loss(f)))(POINTS),
    "grad of vmap": lambda f: func.grad(loss(func.vmap(f)))(POINTS),
    "jvp of vmap": lambda f: func.jvp(func.vmap(f), (POINTS,), (POINTS**2,))[1],
    "jacrev": lambda f: func.jacrev(f)(POINTS[0]),
    "jacfwd": lambda f: func.jacfwd(f)(POINTS[0]),
    "compile": compiled_gradient,
}
SECOND_ORDER = {
    "hessian": lambda f: functional.hessian(loss(f), POINTS[0]),
    "hessian of a linear loss": lambda f: functional.hessian(lambda t: f(t).sum(), POINTS[0]),
    "forward over reverse": lambda f: func.hessian(loss(f))(POINTS[0]),
    "reverse over forward": lambda f: func.jacrev(func.jacfwd(f))(POINTS[0]),
    "forward twice": lambda f: func.jacfwd(func.jacfwd(f))(POINTS[0]),
}


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_first_derivatives_are_right(name):
    torch.testing.assert_close(FIRST_ORDER[name](*logarithms()), FIRST_ORDER[name](torch.log), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_second_derivatives_are_refused(name):
    with pytest.raises(co.DerivativeError, match="second derivatives"):
        SECOND_ORDER[name](*logarithms())


@pytest.mark.parametrize("count", [1, 2])
def test_threads_get_their_own_answers(count):
    layers, inputs = logarithms(count), torch.linspace(1, 9, 120, dtype=torch.float64).reshape(-1, 3)

    def gradient(at):
        t = inputs[at].clone().requires_grad_()
        return torch.autograd.grad(loss(layers[at % count])(t), t)[0]

    with ThreadPoolExecutor(3) as pool:
        found = torch.stack(list(pool.map(gradient, range(len(inputs)))))
    torch.testing.assert_close(found, 2 * inputs.log() / inputs, atol=1e-6, rtol=0)


def test_a_tensor_leaves_its_device_before_it_is_widened():
    from compose.interop.torch_module import _array

    class WithoutDoubles:
        is_complex = bool
        cpu = torch.ones(2).cpu

    assert _array(WithoutDoubles()).tolist() == [1, 1]
