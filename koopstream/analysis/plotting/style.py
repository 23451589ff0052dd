"""The colours, labels and legends that all panels share."""

import textwrap
from typing import TYPE_CHECKING, Any

from koopstream.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which is safe for colour-blind readers.
MEASURED, FORECAST, K_ALONE, MUTED = "#222222", "#0072B2", "#009E73", "#999999"
ALARMS = {"oscillation": "#D55E00", "change": "#CC79A7", "sensor": "#999999"}
OSCILLATIONS = "#0072B2", "#E69F00", "#009E73"
SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "axes.grid": True,
    "grid.color": "#eeeeee",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "text.usetex": False,
}


def literal(name: str, most: int) -> str:
    """`name` as plain text that fits. Between two dollar signs, matplotlib would read mathematics."""
    text = printable(name)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def channel_label(name: str, unit: str) -> str:
    lines = textwrap.wrap(f"{name} ({unit})" if unit else name, 26)
    return "\n".join(literal(line, 40) for line in lines[:3])


def legend(axes: "Axes") -> None:
    """One entry for each label, in a row at the right of the title."""
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        spacing: dict[str, Any] = {"borderaxespad": 0, "borderpad": 0.3, "columnspacing": 1, "handlelength": 1.5}
        axes.legend(entries.values(), entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, **spacing)


def say(axes: "Axes", text: str) -> None:
    """Put a sentence where there is nothing to draw."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, color=MUTED)
    axes.set_yticks([])
    axes.grid(False)
