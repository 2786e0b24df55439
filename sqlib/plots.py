"""Plots of approximations, training and simulated decisions, in one style."""

import matplotlib as mpl
from cycler import cycler

__all__ = ["COLORS", "use_style"]

#: Blue, vermilion, green, orange, purple, sky blue and grey. The first six are from the palette
#: of Okabe and Ito, which readers with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#666666")


def use_style() -> None:
    """Give all later matplotlib figures the style of the book.

    Examples
    --------
    >>> import matplotlib as mpl
    >>> import sqlib as sq
    >>> with mpl.rc_context():
    ...     sq.plots.use_style()
    ...     mpl.rcParams["axes.prop_cycle"].by_key()["color"][0]
    '#0072B2'
    """
    mpl.rcParams.update(
        {
            "axes.axisbelow": True,
            "axes.edgecolor": "#444444",
            "axes.grid": True,
            "axes.prop_cycle": cycler(color=COLORS),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "axes.titlesize": "medium",
            "figure.constrained_layout.use": True,
            "figure.dpi": 110,
            "figure.facecolor": "white",
            "figure.figsize": (6.4, 3.6),
            "font.size": 11,
            "grid.color": "#E6E6E6",
            "image.cmap": "cividis",
            "legend.fontsize": 10,
            "legend.frameon": False,
            "lines.linewidth": 1.8,
            "lines.markersize": 5,
        }
    )
