"""A problem as a PyTorch layer."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch.autograd.forward_ad import unpack_dual

from compose.arrays import Array
from compose.expressions.base import UsageError
from compose.interop.torch_arrays import SolutionMap, Solved


def _array(tensor: torch.Tensor) -> Array:
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).numpy(force=True)


def _tensor(array: Array, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """In the precision of `dtype`, and complex if the array is."""
    dtype = torch.promote_types(dtype, torch.complex64) if np.iscomplexobj(array) else dtype
    return torch.from_numpy(np.array(array)).to(device, dtype)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: SolutionMap, solve: Callable[..., Solved], *tensors: torch.Tensor) -> tuple[Any, ...]:
        ctx.parameters, ctx.solved = source.parameters, solve([_array(each) for each in tensors])
        ctx.kinds = [(each.dtype, each.device) for each in tensors]
        dtype = reduce(torch.promote_types, (each.dtype for each in tensors))
        ctx.kind = dtype.to_real() if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()
        return tuple(_tensor(value, ctx.kind, ctx.kinds[0][1]) for value in ctx.solved.values())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[Any, ...]:
        wanted = [each for each, is_wanted in zip(ctx.parameters, ctx.needs_input_grad[2:], strict=True) if is_wanted]
        found = ctx.solved.adjoint([_array(each) for each in gradients], wanted)
        results = (
            _tensor(found[each] if dtype.is_complex else found[each].real, dtype, device) if each in found else None
            for each, (dtype, device) in zip(ctx.parameters, ctx.kinds, strict=True)
        )
        return None, None, *results

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor | None) -> tuple[Any, ...]:
        pairs = zip(ctx.parameters, tangents[2:], strict=True)
        moves = ctx.solved.derivative({each: _array(tangent) for each, tangent in pairs if tangent is not None})
        return tuple(_tensor(move, ctx.kind, ctx.kinds[0][1]) for move in moves)


class Layer(torch.nn.Module):
    """Takes a tensor for each parameter, with or without a leading batch axis, and gives one for each variable."""

    def __init__(self, problem: Any, parameters: Any, variables: Any, options: Mapping[str, Any]) -> None:
        super().__init__()
        self._map = SolutionMap(problem, parameters, variables, options)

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
        has_tangent = any(unpack_dual(each).tangent is not None for each in given)
        solve = partial(self._map.solved, options=solver_args or {}, needs_derivative=is_recorded or has_tangent)
        return _Solve.apply(self._map, solve, *given)

    def extra_repr(self) -> str:
        sides = self._map.parameters, self._map.outputs
        return " -> ".join(", ".join(f"{each}{list(each.shape)}" for each in side) for side in sides)
