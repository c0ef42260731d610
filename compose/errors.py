"""What compose raises and warns."""

import importlib
from types import ModuleType

from compose.interrupts import whole_imports


class ComposeError(Exception):
    """The base of every error that compose raises about a model."""


class ShapeError(ComposeError, ValueError):
    """Shapes that do not fit together."""


class DataError(ComposeError, ValueError):
    """Data that cannot be used: not finite, not numeric, missing or empty."""


class DCPError(ComposeError):
    """A model that the convexity rules cannot prove convex."""


class PlanningError(ComposeError):
    """A method, step or option that does not apply to the model."""


class MemoryLimitError(PlanningError, MemoryError):
    """A step that needs more memory than the process may use."""


class DerivativeError(ComposeError, ValueError):
    """A derivative that cannot be given: there is no optimal solution, or an atom lacks its own."""


class ComposeWarning(UserWarning):
    """A status other than `optimal`, a step outside its theorem's range, or a derivative that does not exist."""


class MissingExtraError(ComposeError, ImportError):
    """A feature whose optional dependency is not installed."""


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        with whole_imports():
            return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra compose-opt[{extra}]: "
            f'run pip install ".[{extra}]" in a checkout of compose.'
        ) from error
