"""Sentences about the reliability of a report. They are HTML; ``striptags`` returns their plain text."""

from collections.abc import Iterator, Sequence

from markupsafe import Markup

from functree.presentation import labels
from functree.presentation.cautions import ROUGH_PLOT, get_cautions
from functree.report.sentences import MIN_NOTABLE_STRENGTH, format_name
from functree.schemas.effects import Effect
from functree.schemas.reports import Report

_SOURCE_TEMPLATES = {
    "target": "The tree was fitted to observed values of {outcome} in {rows}, so it describes the "
    "data and not a particular model.",
    "predictions": "The tree was fitted to a model’s predictions for {rows}.",
    "probes": "The tree was fitted to a model’s predictions for {rows} of real data and {spliced:,} spliced ones.",
}


def describe_reliability(report: Report) -> Markup:
    """Describe the basis of ``report`` and the accuracy of its figures."""
    describe_basis = {
        "exact": _describe_exact_basis,
        "measured": _describe_measured_basis,
        "surrogate": _describe_surrogate_basis,
    }[report.basis]
    return Markup(" ").join([*_describe_dependent_rows(report), *describe_basis(report)])


def _collect_effects(report: Report) -> list[Effect]:
    return [effect for output in report.outputs for effect in output.effects]


def _describe_dependent_rows(report: Report) -> Iterator[Markup]:
    if any(warning.code == "dependent_rows" for warning in report.warnings):
        yield Markup("<b>These rows are not independent of one another</b>; the warning says how that affects the fit.")


def _describe_exact_basis(report: Report) -> Iterator[Markup]:
    """Yield the sentences on the reliability of an exact ``report``."""
    model, parts = report.model, "coefficients" if report.is_linear else "trees"
    yield Markup("Every effect is <b>exact</b>: computed from the model’s own {}, over {}.").format(
        f"{parts if model.linear else labels.format_count(model.trees, 'tree')} ({model.kind})" if model else parts,
        f"the table’s {labels.format_count(report.rows, 'row')}"
        if report.reference_rows == report.rows
        else f"a sample of {report.reference_rows:,} of the table’s {report.rows:,} rows",
    )
    if model and model.checked_rows:
        yield Markup("As they were read, the {} give the model’s own predictions.").format(parts)
    yield Markup("The effects describe the model, with any noise that it has learned.")
    if r2_values := [output.fidelity.r2 for output in report.outputs if output.fidelity.r2 is not None]:
        yield Markup("The function tree is only a summary of it, and accounts for {} of its variance.").format(
            _format_r2_range(r2_values)
        )


def _describe_measured_basis(report: Report) -> Iterator[Markup]:
    """Yield the sentences on the reliability of a ``report`` with measured effects."""
    measured_effects = [effect for effect in _collect_effects(report) if effect.basis == "measured"]
    scored_text = f", which scored {report.scored_rows:,} rows in all" if report.scored_rows else ""
    yield Markup("The strengths of {} were <b>measured</b> on the model itself{}, and have 95% intervals.").format(
        labels.format_count(len(measured_effects), "effect"), scored_text
    )
    # An estimate of 0 is within its own error, so it does not imply a zero residual.
    if residual_strengths := [output.unexplained for output in report.outputs if output.unexplained]:
        yield Markup("What no listed effect accounts for is estimated at strength {} ({} of the variance).").format(
            " to ".join(dict.fromkeys(f"{bound:.2f}" for bound in (min(residual_strengths), max(residual_strengths)))),
            _format_r2_range([min(strength**2, 1.0) for strength in residual_strengths]),
        )
    yield Markup("Plots and all other figures come from a function tree fitted to its predictions.")
    yield _describe_fidelity(report)
    if any(
        ROUGH_PLOT in get_cautions(effect) for effect in measured_effects if effect.strength >= MIN_NOTABLE_STRENGTH
    ):
        yield Markup("An effect is marked “{}” where the tree has its shape far off.").format(ROUGH_PLOT.word)


def _describe_surrogate_basis(report: Report) -> Iterator[Markup]:
    """Yield the sentences on the reliability of a ``report`` that rests on the function tree alone."""
    yield Markup(_SOURCE_TEMPLATES[report.source]).format(
        outcome=format_name(report.outcome), rows=labels.format_count(report.rows, "row"), spliced=report.spliced_rows
    )
    yield _describe_fidelity(report)
    if report.source == "predictions":
        yield Markup(
            "The model scored no probes, so where features are correlated its own effects may differ from these."
        )
    notable_effects = [effect for effect in _collect_effects(report) if effect.strength >= MIN_NOTABLE_STRENGTH]
    if unstable_count := sum(effect.unstable for effect in notable_effects):
        yield Markup(
            "Of the {} of strength {} or more, {} did not hold up in refits to varied rows: "
            "such effects are marked unstable, and the sentences below pass over them."
        ).format(labels.format_count(len(notable_effects), "effect"), MIN_NOTABLE_STRENGTH, unstable_count)
    elif any(effect.interval for effect in notable_effects):
        yield Markup("Every effect of strength {} or more held up in refits to varied rows.").format(
            MIN_NOTABLE_STRENGTH
        )


def _describe_fidelity(report: Report) -> Markup:
    """Return the sentence on the function tree's held-out R²."""
    fidelities = [output.fidelity for output in report.outputs]
    r2_values = [fidelity.r2 for fidelity in fidelities if fidelity.r2 is not None]
    if not r2_values:
        return Markup("How well it fits could not be measured: the unseen rows did not vary.")
    row_noun = "held-out real row" if report.spliced_rows else "held-out row"
    sentence = Markup("On {}{}, the fit accounts for <b>{}</b> of the variance").format(
        labels.format_count(fidelities[0].rows, row_noun), _describe_holdout(report), _format_r2_range(r2_values)
    )
    if fidelities[0].log_loss is not None:
        sentence += " in the class labels" if report.source == "target" else " in probability"
    if len(r2_values) > 1:
        sentence += ", depending on the "
        sentence += "output" if report.outputs[0].positive_class is None else "class"
    if probe_r2_values := [fidelity.probe_r2 for fidelity in fidelities if fidelity.probe_r2 is not None]:
        sentence += Markup("; on held-out spliced rows, for <b>{}</b>").format(_format_r2_range(probe_r2_values))
    if report.source == "target":
        return sentence + ". What is left is noise, or structure that it missed."
    return sentence + "."


def _describe_holdout(report: Report) -> Markup:
    if report.group_by:
        return Markup(" with other values of {}").format(format_name(report.group_by))
    if report.time_order:
        return Markup(" from other stretches of {}").format(format_name(report.time_order))
    return Markup()


def _format_r2_range(r2_values: Sequence[float]) -> str:
    bounds = (labels.format_percent(max(r2, 0.0)) for r2 in (min(r2_values), max(r2_values)))
    return " to ".join(dict.fromkeys(bounds))
