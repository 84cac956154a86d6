"""What every plot shares: the optional import, the palette, axes and literal labels."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
BLUE, VERMILION, GREY, PALE = PALETTE[0], PALETTE[3], "#666666", "#E0E0E0"

_LINE = 36  # the characters that fit along a panel


def panels(count: int, ax: Any = None) -> tuple[Figure, list[Axes]]:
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
        from matplotlib.layout_engine import ConstrainedLayoutEngine
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error
    columns = 2 if count == 4 else min(3, count)
    rows = math.ceil(count / columns)
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08)
    figure = pyplot.figure(figsize=(0.6 + 4.0 * columns, 3.4 * rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def literal(text: object) -> str:
    """Escape a label so that matplotlib draws its characters and not mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(name: object, unit: str | None = None) -> str:
    """Return ``name (unit)``, escaped, and on several lines if one would overrun a panel."""
    parts = [str(name), f"({unit})"] if unit else [str(name)]
    if len(" ".join(parts)) <= _LINE:
        return literal(" ".join(parts))
    wrapper = textwrap.TextWrapper(_LINE, break_long_words=False, break_on_hyphens=False)
    return literal("\n".join(map(wrapper.fill, parts)))
