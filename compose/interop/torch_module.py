"""A problem as a PyTorch layer."""

import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce, wraps
from typing import Any

import numpy as np
import torch
from torch.autograd.forward_ad import unpack_dual

from compose.arrays import Array
from compose.errors import DerivativeError
from compose.expressions.base import UsageError
from compose.interop.torch_arrays import SolutionMap, Solved

#: A call lends values to the problem's parameters, which other layers may share. So calls take turns.
_turn = threading.RLock()

Tensors = tuple[Any, ...]


def _array(tensor: torch.Tensor) -> Array:
    """Some devices have no double precision, so a tensor leaves its device first."""
    return tensor.cpu().to(torch.complex128 if tensor.is_complex() else torch.float64).numpy(force=True)


def _tensor(array: Array, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """In the precision of `dtype`, and complex if the array is."""
    dtype = torch.promote_types(dtype, torch.complex64) if np.iscomplexobj(array) else dtype
    return torch.from_numpy(np.array(array)).to(dtype).to(device)


def _untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compile` calls it as it is. To say so imports the compiler, which takes seconds unless it is in use."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        return (torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function)(*arguments, **options)

    return call


def _may_have_tangent(tensor: torch.Tensor) -> bool:
    try:
        return unpack_dual(tensor).tangent is not None
    except RuntimeError:  # `vmap` hides it.
        return True


def _one_by_one(apply: Callable[..., Tensors], count: int, axes: Sequence[Any], *arguments: Any) -> tuple[Tensors, int]:
    """The rule for `vmap`."""
    pairs = list(zip(arguments, axes, strict=True))
    found = [apply(*(x.select(axis, at) if isinstance(axis, int) else x for x, axis in pairs)) for at in range(count)]
    return tuple(map(torch.stack, zip(*found, strict=True))), 0


@dataclass(eq=False)
class _Call:
    """One call of a layer. Under `vmap` it has several solves, and a tensor carries the number of each."""

    source: SolutionMap
    options: Mapping[str, Any]
    needs_derivative: bool
    #: The inputs' types and devices.
    kinds: list[tuple[torch.dtype, torch.device]]
    solves: list[Solved] = field(default_factory=list)

    def outputs(self, arrays: Sequence[Array]) -> Tensors:
        dtype = reduce(torch.promote_types, (dtype for dtype, _ in self.kinds))
        dtype = dtype.to_real() if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()
        return tuple(_tensor(each, dtype, self.kinds[0][1]) for each in arrays)


@dataclass(frozen=True, eq=False)
class _Jacobian:
    """Of a call's outputs in the inputs at these `places`, or its adjoint."""

    call: _Call
    places: list[int]
    is_adjoint: bool

    @_untraced
    def times(self, number: torch.Tensor, tensors: Sequence[torch.Tensor]) -> Tensors:
        call, arrays = self.call, [_array(each) for each in tensors]
        solved, parameters = call.solves[int(number)], [call.source.parameters[place] for place in self.places]
        with _turn:
            if not self.is_adjoint:
                return call.outputs(solved.derivative(dict(zip(parameters, arrays, strict=True))))
            found = solved.adjoint(arrays, parameters)
        kinds = zip(parameters, (call.kinds[place] for place in self.places), strict=True)
        return tuple(_tensor(found[each] if kind[0].is_complex else found[each].real, *kind) for each, kind in kinds)

    def recorded(self, number: torch.Tensor, inputs: Sequence[torch.Tensor], tensors: Sequence[Any]) -> Tensors:
        return _Product.apply(self, number, _Curvature.apply(*inputs), *tensors)


class _Curvature(torch.autograd.Function):
    """Stands for the way in which the Jacobian depends on the inputs. Only a second derivative passes through it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: torch.Tensor) -> torch.Tensor:
        return torch.zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Tensors, output: torch.Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise DerivativeError("The layer has no second derivatives. Take differences of its gradients instead.")

    jvp = backward


class _Product(torch.autograd.Function):
    """A Jacobian times tensors. It is linear in them, which `torch.autograd.functional.jvp` relies on."""

    @staticmethod
    def forward(jacobian: _Jacobian, number: torch.Tensor, curvature: torch.Tensor, *tensors: torch.Tensor) -> Tensors:
        return jacobian.times(number, tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Tensors, output: Tensors) -> None:
        ctx.jacobian, ctx.number, ctx.curvature = inputs[:3]

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Tensors:
        adjoint = replace(ctx.jacobian, is_adjoint=not ctx.jacobian.is_adjoint)
        return None, None, torch.zeros(()), *_Product.apply(adjoint, ctx.number, ctx.curvature, *gradients)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensors:
        return _Product.apply(ctx.jacobian, ctx.number, ctx.curvature, *tangents[3:])

    @staticmethod
    def vmap(info: Any, axes: Sequence[Any], *arguments: Any) -> tuple[Tensors, int]:
        return _one_by_one(_Product.apply, info.batch_size, axes, *arguments)


class _Solve(torch.autograd.Function):
    """Gives the solve's number, and then the outputs."""

    @staticmethod
    def forward(call: _Call, *tensors: torch.Tensor) -> Tensors:
        with _turn:
            call.solves.append(call.source.solved(list(map(_array, tensors)), call.options, call.needs_derivative))
            return torch.tensor(len(call.solves) - 1), *call.outputs(call.solves[-1].values())

    @staticmethod
    def setup_context(ctx: Any, inputs: Tensors, output: Tensors) -> None:
        ctx.call, ctx.number, ctx.inputs = inputs[0], output[0], inputs[1:]
        ctx.mark_non_differentiable(output[0])

    @staticmethod
    def backward(ctx: Any, _: Any, *gradients: torch.Tensor) -> Tensors:
        places = [place for place, is_wanted in enumerate(ctx.needs_input_grad[1:]) if is_wanted]
        gradients = _Jacobian(ctx.call, places, True).recorded(ctx.number, ctx.inputs, gradients)
        found = dict(zip(places, gradients, strict=True))
        return None, *map(found.get, range(len(ctx.inputs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: torch.Tensor | None) -> Tensors:
        given = {place: tangent for place, tangent in enumerate(tangents) if tangent is not None}
        return None, *_Jacobian(ctx.call, list(given), False).recorded(ctx.number, ctx.inputs, list(given.values()))

    @staticmethod
    def vmap(info: Any, axes: Sequence[Any], call: _Call, *tensors: torch.Tensor) -> tuple[Tensors, int]:
        call.needs_derivative = True  # A mapped tensor does not show whether it is being recorded.
        return _one_by_one(_Solve.apply, info.batch_size, axes, call, *tensors)


class Layer(torch.nn.Module):
    """Takes a tensor for each parameter, with or without a leading batch axis, and gives one for each variable."""

    def __init__(self, problem: Any, parameters: Any, variables: Any, options: Mapping[str, Any]) -> None:
        super().__init__()
        self._map = SolutionMap(problem, parameters, variables, options)

    @_untraced
    def forward(self, *tensors: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[torch.Tensor, ...]:
        """`solver_args` are options of `solve` for this call alone."""
        parameters, given = self._map.parameters, []
        if len(tensors) != len(parameters):
            names = ", ".join(each.name for each in parameters)
            raise UsageError(f"The layer takes one tensor for each of its parameters ({names}), not {len(tensors)}.")
        for tensor, is_symmetric in zip(map(torch.as_tensor, tensors), self._map.is_symmetric, strict=True):
            tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
            is_square = tensor.ndim >= 2 and tensor.shape[-1] == tensor.shape[-2]
            # A step of an optimiser, or rounding in single precision, leaves a matrix slightly unsymmetric.
            given.append((tensor + tensor.mT) / 2 if is_symmetric and is_square else tensor)
        is_recorded = torch.is_grad_enabled() and any(each.requires_grad for each in given)
        has_tangent = any(map(_may_have_tangent, given))
        kinds = [(each.dtype, each.device) for each in given]
        return _Solve.apply(_Call(self._map, solver_args or {}, is_recorded or has_tangent, kinds), *given)[1:]

    def extra_repr(self) -> str:
        sides = self._map.parameters, self._map.outputs
        return " -> ".join(", ".join(f"{each}{list(each.shape)}" for each in side) for side in sides)
