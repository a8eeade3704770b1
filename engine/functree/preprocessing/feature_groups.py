"""Feature groups: sets of features that are also reported as one."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.names import match_name, quote_text

FeatureGroups = dict[str, list[str]]

_MAX_NAMED_MEMBERS = 4


def validate_feature_groups(
    requested_groups: Mapping[str, Sequence[str]], features: Sequence[Feature], excluded_names: Collection[str]
) -> FeatureGroups:
    """Validate ``requested_groups`` and resolve their members to feature names.

    An indicator's name refers to its one-hot feature.
    """
    feature_by_name: dict[str, str | None] = dict.fromkeys(excluded_names)
    for feature in features:
        feature_by_name |= dict.fromkeys((feature.name, *feature.indicators), feature.name)
    groups = {name: _resolve_members(name, members, feature_by_name) for name, members in requested_groups.items()}
    group_by_member: dict[str, str] = {}
    for name, members in groups.items():
        for member in members:
            if group_by_member.setdefault(member, name) != name:
                raise InputError(
                    f"feature_groups: {quote_text(member)} is in both "
                    f"{quote_text(group_by_member[member])} and {quote_text(name)}. A feature can "
                    "be in one group only."
                )
    if conflicts := [f.name for f in features if f.name in groups and group_by_member.get(f.name) != f.name]:
        raise InputError(
            f"feature_groups: the group {quote_text(conflicts[0])} has the name of a feature that "
            "is not in it. Give it another name."
        )
    return {name: members for name, members in groups.items() if members}


def add_detected_groups(
    requested_groups: FeatureGroups, detected_groups: Iterable[Sequence[str]], features: Sequence[Feature]
) -> FeatureGroups:
    """Return ``requested_groups`` plus the ungrouped members of each of ``detected_groups``."""
    groups, names = dict(requested_groups), {feature.name for feature in features}
    grouped_names = {member for members in requested_groups.values() for member in members}
    for entangled in detected_groups:
        if len(members := [name for name in entangled if name not in grouped_names]) > 1:
            name = _build_group_name(members)
            while name in names or name in groups:
                name += " (group)"
            groups[name] = members
    return groups


def _resolve_members(group: str, names: Sequence[str], feature_by_name: Mapping[str, str | None]) -> list[str]:
    """Return the distinct features that ``names`` refer to, skipping columns that are not features."""
    if not group.strip():
        raise InputError("feature_groups: each group needs a name.")
    try:
        matches = [
            feature_by_name[n if n in feature_by_name else match_name(n, feature_by_name, "feature")] for n in names
        ]
    except InputError as error:
        raise InputError(f"feature_groups: in {quote_text(group)}: {error}") from None
    return [name for name in dict.fromkeys(matches) if name is not None]


def _build_group_name(members: Sequence[str]) -> str:
    if len(members) > _MAX_NAMED_MEMBERS:
        named_members = members[: _MAX_NAMED_MEMBERS - 1]
        members = [*named_members, f"{len(members) - len(named_members)} more"]
    return " + ".join(members)
