"""What every plot shares: the optional import, the palette, axes and literal labels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#666666"


def panels(count: int, ax: Any = None, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the caller's if given, otherwise new ones."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panel(s) but `ax` holds {len(axes)}. "
                f"Pass {count} axes, or leave `ax` out."
            )
        figure = axes[0].figure
        return figure.figure, axes  # the root figure, when the axes sit in a subfigure
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(0.6 + 3.9 * columns, 3.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def literal(text: object) -> str:
    """Escape a label so that matplotlib draws its characters and not mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(name: object, unit: str | None = None) -> str:
    """Return ``name (unit)``, escaped."""
    return literal(f"{name} ({unit})" if unit else name)
