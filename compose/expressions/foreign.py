"""How NumPy, pandas, SciPy and PyLops hand an operation over to an expression.

NumPy, sparse arrays and pandas' arithmetic defer by protocol. But in pandas and in both kinds of `LinearOperator`, `@`
calls `dot`, which heeds no priority and converts or applies its operand at once. So `dot` is wrapped to defer to an
expression; for every other operand it runs as before. That waits until the process has its first expression.
"""

import functools
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from compose.expressions.base import Expression, UsageError
from compose.expressions.notation import short

#: Each ufunc behind an operator, with the methods for an expression on its left and on its right.
_OPERATORS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "matmul": ("__matmul__", "__rmatmul__"),
    "power": ("__pow__", "__rpow__"),
    "equal": ("__eq__", "__eq__"),
    "not_equal": ("__ne__", "__ne__"),
    "less": ("__lt__", "__gt__"),
    "greater": ("__gt__", "__lt__"),
    "less_equal": ("__le__", "__ge__"),
    "greater_equal": ("__ge__", "__le__"),
    "right_shift": ("__rshift__", "__rrshift__"),
    "left_shift": ("__lshift__", "__rlshift__"),
}
_SAME_NAME = (
    "abs sum mean max min maximum minimum exp log log1p sqrt square norm trace diag diff cumsum reshape transpose "
    "hstack vstack stack concatenate kron outer real imag fft convolve gradient"
)
_COUNTERPARTS = {
    **{name: f"compose.{name}" for name in _SAME_NAME.split()},
    **dict.fromkeys(["dot", "inner", "vdot", "einsum", "tensordot"], "the @ operator"),
    **dict.fromkeys(["absolute", "fabs"], "compose.abs"),
    "conjugate": "compose.conj",
    "logaddexp": "compose.softplus or compose.log_sum_exp",
    "ravel": "compose.vec",
}
_EAGER_CLASSES = {
    "scipy.sparse.linalg": ("LinearOperator",),
    "pylops": ("LinearOperator",),
    "pandas": ("DataFrame", "Series"),
}


def _refusal(name: str, expression: Any) -> Exception:
    name = "abs" if name == "absolute" else name
    return UsageError(
        f"NumPy's {name} (np.{name}) works on numbers, and {short(expression)} is an expression. "
        f"Use {_COUNTERPARTS.get(name, 'a function of compose')} in a model, or the expression's .value after a solve."
    )


def array_ufunc(expression: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    """Operators with an array on the left. `array += expression` rebinds the name and leaves the array alone."""
    if method != "__call__" or ufunc.__name__ not in _OPERATORS or set(options) - {"out"}:
        raise _refusal(ufunc.__name__, expression)
    direct, reflected = _OPERATORS[ufunc.__name__]
    left, right = inputs
    return getattr(left, direct)(right) if left is expression else getattr(right, reflected)(left)


class UfuncHook:
    """`array_ufunc` on the class, where NumPy looks; None on an instance, which makes masked arrays defer."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return array_ufunc if instance is None else None


def array_function(expression: Any, function: Any, types: Any, args: Any, options: Any) -> Any:
    if function.__name__ in ("shape", "ndim", "size") and len(args) == 1 and not options:
        return getattr(expression, function.__name__)
    raise _refusal(function.__name__, expression)


def _defer(kind: Any) -> None:
    original = kind.dot

    @functools.wraps(original)
    def dot(self: Any, *args: Any, **options: Any) -> Any:
        if args and isinstance(args[0], Expression):
            return args[0].__rmatmul__(self)
        return original(self, *args, **options)

    kind.dot = dot


def _adapt(module: ModuleType) -> None:
    for name in _EAGER_CLASSES[module.__name__]:
        if hasattr(module, name):
            _defer(getattr(module, name))


class _AdaptOnImport:
    """An import hook, since no code of ours need run between a library's import and its product with an expression."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _EAGER_CLASSES:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec is not None and hasattr(spec.loader, "exec_module"):
            execute = spec.loader.exec_module

            def execute_and_adapt(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    _adapt(module)

            spec.loader.exec_module = execute_and_adapt
        return spec


@functools.cache
def _adapt_libraries() -> None:
    loaded = [module for name in _EAGER_CLASSES if (module := sys.modules.get(name)) is not None]
    for module in loaded:
        _adapt(module)
    if len(loaded) < len(_EAGER_CLASSES):
        sys.meta_path.insert(0, _AdaptOnImport())


def adapt_at_first_expression(kind: Any) -> None:
    """Whether it is built or unpickled. Later ones are built at no cost."""
    initialise = kind.__init__

    @functools.wraps(initialise)
    def initialise_first(*args: Any, **options: Any) -> None:
        _adapt_libraries()
        kind.__init__ = initialise
        initialise(*args, **options)

    def restore(expression: Expression, state: dict[str, Any]) -> None:
        _adapt_libraries()
        vars(expression).update(state)

    kind.__init__, kind.__setstate__ = initialise_first, restore
