"""Caveats about an effect, with one wording for reports, plots and the command line."""

from collections.abc import Iterable
from typing import NamedTuple

from functree.schemas.effects import Effect


class Caution(NamedTuple):
    word: str
    meaning: str


ENTANGLED = Caution(
    "entangled", "one of its features follows others so closely that the rows cannot tell their effects apart"
)
QUALIFIED = Caution(
    "qualified", "a stronger effect of higher order contains its features, so this one is only an average"
)
PA_DIFFERS = Caution(
    "PA differs", "partial association, which stays near the real rows, gives it another shape or size"
)
UNSTABLE = Caution("unstable", "another sample of the rows may well not show it")
ROUGH_PLOT = Caution("rough plot", "the model’s own effect differs from the plotted one by more than half of its size")
PLOT_CAUTIONS = (UNSTABLE, ENTANGLED, ROUGH_PLOT)
"""The cautions that every plot of the effect must show."""

_INTERVAL_DESCRIPTIONS = {
    "measured": "the 95% interval for the model’s own strength",
    "surrogate": "the range of the strength over refits to varied rows",
}


def get_cautions(effect: Effect) -> list[Caution]:
    """Return the cautions that apply to ``effect``."""
    conditions = {
        UNSTABLE: effect.unstable,
        ENTANGLED: effect.entangled,
        ROUGH_PLOT: compute_plot_error(effect) > 0.5,
        QUALIFIED: bool(effect.qualified_by),
        PA_DIFFERS: effect.pa_disagrees,
    }
    return [caution for caution, is_applicable in conditions.items() if is_applicable]


def collect_cautions(effects: Iterable[Effect]) -> list[Caution]:
    """Return the distinct cautions that apply to any of ``effects``."""
    return list(dict.fromkeys(caution for effect in effects for caution in get_cautions(effect)))


def compute_plot_error(effect: Effect) -> float:
    """Return the shape error of a measured ``effect`` as a fraction of its strength, or 0 if it has none."""
    if effect.basis != "measured" or not effect.shape_error or not effect.strength:
        return 0.0
    return effect.shape_error / effect.strength


def describe_intervals(effects: Iterable[Effect]) -> str | None:
    """Return what the intervals of ``effects`` represent, or None."""
    return next((_INTERVAL_DESCRIPTIONS.get(effect.basis) for effect in effects if effect.interval), None)


def is_unreliable(effect: Effect) -> bool:
    """Return whether ``effect`` is entangled or unstable."""
    return effect.entangled or effect.unstable
