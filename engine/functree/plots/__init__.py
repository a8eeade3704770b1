"""Plots on matplotlib Axes. Importing this package alone does not import matplotlib."""

from typing import Literal

PlotKind = Literal["pd", "interaction", "ale", "ice", "regions", "surface"]
