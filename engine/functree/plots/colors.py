"""The color palette. Each scale is readable with the common types of color blindness."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, to_hex

TEXT_COLOR = "#1f2933"
GRID_COLOR = "#aab3bf"
DISTRIBUTION_COLOR = "#c5ccd6"
CURVE_COLOR = "#27496d"
POSITIVE_COLOR = "#c94741"
NEGATIVE_COLOR = "#3783bb"

ORDER_COLORS = ("#27496d", "#1b8a8f", "#d9901a", "#9b5094")
"""The colors of main effects, pairs, triples and all higher orders."""

CATEGORICAL_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c")
"""The Okabe-Ito palette, with gray instead of yellow, which has too little contrast on white."""

DIVERGING_COLORMAP = ListedColormap(colormaps["RdBu_r"](np.linspace(0.04, 0.96, 101)))
SEQUENTIAL_COLORMAP = ListedColormap(colormaps["viridis"](np.linspace(0.0, 0.85, 101)))
BACKGROUND_COLORMAP = ListedColormap(colormaps["Blues"](np.linspace(0.02, 0.55, 101)))
"""Backgrounds for dark text."""


def sample_sequential_colors(color_count: int) -> list[str]:
    """Return ``color_count`` colors for ordered values."""
    return [to_hex(SEQUENTIAL_COLORMAP(fraction)) for fraction in np.linspace(0, 1, color_count)]
