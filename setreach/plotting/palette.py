"""Colours that colour-blind readers can tell apart."""

from typing import Any

# From Okabe and Ito's palette, without its yellow, which is too pale for a line on white.
BLUE, VERMILLION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK = "#E69F00", "#56B4E9", "#000000"
GREY = "#767676"

NOISE_SET: dict[str, Any] = {"edgecolor": GREY, "facecolor": (GREY, 0.15)}
"""The style of the set that should hold the residuals."""

CYCLE = (BLUE, VERMILLION, GREEN, PURPLE, ORANGE, SKY, BLACK)

RUNS = (VERMILLION, BLACK, PURPLE, ORANGE)
"""The colours that stand out against a family."""

FAMILY = ("#2166AC", "#56A5D0", "#A3D5DE", "#E8F4E6")
"""From the terminal set outwards. It grows lighter throughout, so it survives printing in grey."""
