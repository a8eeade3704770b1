"""The flags of ``functree compare``."""

import math
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field
from typer import Argument, Exit, Option

from functree import InputError
from functree.schemas.labels import Labels
from functree.schemas.outcomes import OutcomeOptions
from functree_service.cli.errors import ExitCode
from functree_service.cli.flags import (
    Fields,
    FlagGroup,
    FormatOption,
    OutputOption,
    ReadFlags,
    SavedModelFlags,
    UrlOption,
)


class _RuleFlags(BaseModel):
    max_change: list[str] = Field(description="[COL=]X: fail if an effect (of COL) changes by more.")
    max_new_interaction: list[str] = Field(
        description="[COL=]X: fail if a new interaction (of COL) is stronger than X."
    )
    monotone: list[str] = Field(
        description="COL=increasing or COL=decreasing: fail if the candidate moves the other way."
    )
    max_difference: float = Field(description="Fail if the whole model changes by more.")
    max_loss_increase: float = Field(description="Allow the loss to increase by up to this fraction.")
    keep_features: bool = Field(description="Fail if the candidate barely uses an important feature.")


class _BaseModelFlags(BaseModel):
    base_model: str = Field(description="As --model, which is the candidate's, for the base.")
    base_predict: str = Field(description="As --predict, for the base.")
    base_preprocessor: list[str] = Field(description="As --preprocessor, for the base.")


def _parse_rules(flags: Fields) -> Fields:
    """Convert the rule ``flags`` to a rules mapping. Of duplicate limits, the lowest applies."""
    rules: Fields = {"features": {}, "monotone": _parse_directions(flags.pop("monotone", []))}
    for rule, settings in flags.items():
        if not isinstance(settings, list):
            rules[rule] = settings
            continue
        for setting in settings:
            feature, separator, limit = setting.rpartition("=")
            scope = rules["features"].setdefault(feature, {}) if separator else rules
            scope[rule] = min(value := _parse_limit(rule, limit), scope.get(rule, value))
    return rules


def _parse_directions(settings: list[str]) -> dict[str, str]:
    """Parse the ``--monotone`` values in ``settings`` into a direction for each feature."""
    directions: dict[str, str] = {}
    for setting in settings:
        feature, separator, direction = setting.rpartition("=")
        if not separator or direction not in ("increasing", "decreasing"):
            raise InputError(f"--monotone takes COL=increasing or COL=decreasing, not {setting!r}.")
        if directions.setdefault(feature, direction) != direction:
            raise InputError(f"--monotone gives {feature!r} both directions.")
    return directions


def _parse_limit(rule: str, text: str) -> float:
    """Parse ``text`` as the finite, non-negative limit of ``rule``."""
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not 0 <= limit < math.inf:
        flag = rule.replace("_", "-")
        raise InputError(f"--{flag} takes a number from 0 up, or COL=number, not {text!r}.")
    return limit


def compare(
    base: Annotated[str, Argument(metavar="BASE", help="A file from `explain --out`, or with --url an id.")],
    candidate: Annotated[str, Argument(metavar="CANDIDATE", help="The file or id of the new model.")],
    *,
    rules: Annotated[Fields, FlagGroup(_RuleFlags)],
    history: Annotated[
        list[str] | None, Option(metavar="FILE", help="An accepted version before BASE, oldest first. Repeatable.")
    ] = None,
    model_flags: Annotated[Fields, FlagGroup(SavedModelFlags)],
    base_model_flags: Annotated[Fields, FlagGroup(_BaseModelFlags)],
    outcomes: Annotated[Fields, FlagGroup(OutcomeOptions)],
    labels: Annotated[Fields, FlagGroup(Labels)],
    out: OutputOption = None,
    url: UrlOption = None,
    format: FormatOption = None,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="Measure both on these rows.  [default: the base's]")
    ] = None,
    read: ReadFlags,
) -> None:
    """Gate a release on the differences between two models.

    The flags after --data specify how to read that file.

    Exits with 0 if every rule holds within its uncertainty, 1 if one is violated, 2 on bad input, 3
    on any other error, or 4 without a verdict: a finding rests on a surrogate alone, or there is no
    rule, --history or --target to check.
    """
    parsed_rules = _parse_rules(rules)
    if data is None and read:
        raise InputError("The flags for reading a table need --data.")
    from functree_service.cli.compare_runner import run_compare

    model_names, fields = ([base, candidate, *(history or ())], {"rules": parsed_rules, **outcomes, **labels})
    base_flags = {name.removeprefix("base_"): value for name, value in base_model_flags.items()}
    passed = run_compare(
        model_names, [base_flags, model_flags], fields, data, read, output_paths=out or [], url=url, format=format
    )
    if not passed:
        raise Exit(ExitCode.NO_VERDICT if passed is None else ExitCode.GATE_FAILED)
