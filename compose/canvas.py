"""What every plot shares. matplotlib loads on first use, and its style and backend are left alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.errors import import_extra

#: Logarithmic axes show nothing beyond this, either way; matplotlib's ticks overflow near the ends of float64.
LARGEST_SHOWN = 1e100


def new_figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.pyplot", "plot", "Plotting").figure(figsize=(width, height), layout="constrained")


def verbatim(text: Any, content: str) -> None:
    """Fill one of matplotlib's texts with users' words, which are not markup."""
    text.set(text=content, parse_math=False, usetex=False)


def legend(axes: Any, lines: Sequence[Any], labels: Sequence[str], **placement: Any) -> None:
    """A label that starts with an underscore would be dropped, so the labels go in afterwards."""
    made = axes.legend(lines, ["-"] * len(lines), fontsize="small", frameon=False, **placement)
    for text, label in zip(made.get_texts(), labels, strict=True):
        verbatim(text, label)


def loggable(values: Any) -> Array:
    """The values, with gaps where a logarithmic axis cannot show them."""
    values = np.asarray(values, dtype=float)
    return np.where((values > 1 / LARGEST_SHOWN) & (values < LARGEST_SHOWN), values, np.nan)
