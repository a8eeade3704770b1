"""Ranked effects with feature names and diagnostic flags."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from functree.core.errors import Notice
from functree.core.names import format_list, quote_text
from functree.core.tree import MAX_PATH_FEATURES
from functree.diagnostics.stability import RefitTerms, Variation, compute_variations
from functree.effects import Explainer, FeatureSet, compute_node_influences, compute_strengths
from functree.effects.base import Effects
from functree.effects.pure_effects import iter_proper_subsets
from functree.effects.search import REPORTED_ORDER
from functree.preprocessing.feature_groups import FeatureGroups
from functree.schemas.effects import Effect, Method

_NOTABLE_STRENGTH = 0.05
_MIN_JOINT_STRENGTH_SHARE = 0.25


def rank_effects(
    explainer: Explainer,
    output: str | None,
    entangled: Collection[str],
    *,
    refits: RefitTerms | None = None,
    max_order: int = REPORTED_ORDER,
    method: Method = "pd",
    threads: int = 1,
) -> list[Effect]:
    """Return all effects up to ``max_order``, strongest first. ``entangled`` holds feature names."""
    effects = explainer.get_effects(output, threads)
    strengths = effects.compute_strengths(max_order, method, threads=threads)
    names = [feature.name for feature in explainer.model.features]
    return _build_effect_records(effects, strengths, names, entangled, refits, effects.find_pa_disagreements(strengths))


def clear_unstable_flags(
    effects: Sequence[Effect], joint_effects: Sequence[Effect], groups: FeatureGroups
) -> list[Effect]:
    """Clear ``unstable`` on entangled effects that are a large part of a stable joint effect.

    Refits move such an effect between interchangeable features. The ``entangled`` flag already
    reports that uncertainty, and the effect itself is present in every refit.
    """
    group_of = {member: group for group, members in groups.items() for member in members}
    stable_effects = {frozenset(e.features): e for e in joint_effects if not e.unstable}

    def should_clear_flag(effect: Effect) -> bool:
        joint_effect = stable_effects.get(frozenset(group_of.get(name, name) for name in effect.features))
        if joint_effect is None or not effect.entangled or joint_effect.order < effect.order:
            return False
        return effect.strength >= _MIN_JOINT_STRENGTH_SHARE * joint_effect.strength

    return [e.model_copy(update={"unstable": False}) if should_clear_flag(e) else e for e in effects]


def rank_group_effects(
    explainer: Explainer,
    output: str,
    groups: FeatureGroups,
    entangled: Iterable[Collection[str]],
    *,
    refits: RefitTerms | None = None,
    threads: int = 1,
) -> list[Effect]:
    """Return the effects with each of ``groups`` treated as one feature.

    ``entangled`` holds sets of features that predict one another. A set that lies within one group
    does not make that group entangled.
    """
    if not groups:
        return []
    names = [feature.name for feature in explainer.model.features]
    group_of = {member: group for group, members in groups.items() for member in members}
    grouped_sets = ({group_of.get(name, name) for name in features} for features in entangled)
    entangled_names = {name for grouped_set in grouped_sets if len(grouped_set) > 1 for name in grouped_set}
    columns = [[names.index(member) for member in members] for members in groups.values()]
    effects = explainer.get_effects(output, threads).group_features(columns)
    names = [group_of.get(name, name) for name in names]
    return _build_effect_records(effects, effects.compute_strengths(threads=threads), names, entangled_names, refits)


def _build_effect_records(
    effects: Effects,
    strengths: Mapping[FeatureSet, float],
    names: Sequence[str],
    entangled: Collection[str],
    refits: RefitTerms | None,
    pa_disagreements: Collection[FeatureSet] = (),
) -> list[Effect]:
    """Convert ``strengths`` to ``Effect`` records with feature names and diagnostic flags."""
    entangled_columns = {j for j, name in enumerate(names) if name in entangled}
    variations = compute_variations(effects, strengths, refits, entangled_columns) if refits else {}
    qualifiers = find_qualifiers(strengths)
    return [
        Effect(
            features=[names[j] for j in columns],
            order=len(columns),
            strength=strength,
            basis="exact" if effects.tree is None or effects.tree.exact else "surrogate",
            entangled=not entangled_columns.isdisjoint(columns),
            qualified_by=[names[j] for j in qualifiers.get(columns, ())] or None,
            pa_disagrees=columns in pa_disagreements,
            **variations.get(columns, Variation())._asdict(),
        )
        for columns, strength in strengths.items()
    ]


def build_higher_order_notices(explainer: Explainer, output: str, threads: int) -> list[Notice]:
    """Return a notice if a notable effect has an order above ``REPORTED_ORDER``."""
    tree, terms = explainer.model.function_trees[output], explainer.get_terms(output, threads=threads)
    is_high_order = [len({n.feature for n in tree.get_path(k)}) > REPORTED_ORDER for k in range(len(tree.nodes))]
    if not any(is_high_order) or compute_node_influences(terms)[is_high_order].sum() < _NOTABLE_STRENGTH:
        return []
    for columns, strength in compute_strengths(terms, MAX_PATH_FEATURES, threads=threads).items():
        if len(columns) > REPORTED_ORDER and strength >= _NOTABLE_STRENGTH:
            names = explainer.get_feature_names(columns)
            message = (
                f"In {quote_text(output)}, {format_list(names)} interact with strength "
                f"{strength:.2f}, but effects are listed only up to order {REPORTED_ORDER}. A "
                f"search with `max_order` {MAX_PATH_FEATURES} lists them all."
            )
            return [Notice("higher_order_effects", message, tuple(names))]
    return []


def find_qualifiers(strengths: Mapping[FeatureSet, float]) -> dict[FeatureSet, FeatureSet]:
    """Map each effect in ``strengths`` to its strongest superset, if that is stronger.

    Such an effect is an average over the superset's other features, across which it varies by more
    than its own size.
    """
    result: dict[FeatureSet, FeatureSet] = {}
    for superset in sorted(strengths, key=strengths.__getitem__, reverse=True):
        for subset in iter_proper_subsets(superset):
            if subset in strengths and strengths[subset] < strengths[superset]:
                result.setdefault(subset, superset)
    return result
