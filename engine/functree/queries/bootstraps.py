"""The bootstrap query: refits on resampled rows, with errors by variant and effect intervals."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from functree.analysis.analysis import Analysis
from functree.analysis.builders.summary_tree import fit_summary_from_analysis
from functree.core.errors import InputError, Notice
from functree.core.names import quote_text
from functree.diagnostics.bootstrap import Replicate, run_bootstrap
from functree.effects import compute_strengths
from functree.preprocessing.constraints import resolve_constraints
from functree.queries.query import Query, QueryContext
from functree.schemas.base import ReplyModel, RequestModel
from functree.schemas.effects import OutputName
from functree.schemas.requests import FitOptions, Seed
from functree_common.progress import get_progress_callback


class Variant(RequestModel):
    """A named set of fit options for refitting."""

    name: str = Field(min_length=1, max_length=200)
    options: FitOptions = Field(default_factory=FitOptions, description="These override the surrogate's fit options.")


DEFAULT_VARIANTS = (
    *(Variant(name=f"order {n}", options=FitOptions(max_order=n, forbid=[])) for n in (1, 2, 3)),
    Variant(name="unconstrained", options=FitOptions(max_order=None, forbid=[])),
)
_INTERVAL_QUANTILES = (0.025, 0.975)
_MIN_PRESENT_STRENGTH = 0.01
_MODEL_NOT_REFITTED_MESSAGE = (
    "This resamples the rows of the surrogate's fit, and does not retrain the model. A high "
    "`frequency` says that the model has an effect, even if it learnt that from noise. To learn "
    "whether outcomes confirm an effect, use `evaluate`."
)


class VariantErrors(ReplyModel):
    """The test errors of one variant."""

    name: str
    options: FitOptions
    relative_rmse: list[float | None] = Field(
        description="One for each replicate, on the same rows for every variant. Null if their outcome does not vary."
    )


class StableEffect(ReplyModel):
    """An effect with its interval and frequency over refits with the surrogate's options."""

    features: list[str]
    order: int
    strength: float = Field(description="In the surrogate; 0 if only refits have the effect.")
    interval: tuple[float, float] = Field(description="The middle 95% of the refits' strengths.")
    frequency: float = Field(description="The share of refits in which it reaches 0.01, or half of `strength`.")


class BootstrapResult(ReplyModel):
    """Errors by variant, and effects strongest first."""

    format_version: Literal[1] = 1
    output: str
    replicates: int
    variants: list[VariantErrors]
    effects: list[StableEffect]
    warnings: list[Notice] = []


class BootstrapRequest(Query):
    """Refit on resampled rows: the error of constrained variants, and each effect's interval."""

    example = {"replicates": 2, "variants": [{"name": "additive", "options": {"max_order": 1}}]}
    job_kind, needs_training = "bootstrap", True

    replicates: int = Field(20, ge=2, description="Refits of each variant.")
    variants: list[Variant] | None = Field(
        None,
        min_length=1,
        max_length=16,
        description="By default, orders 1, 2 and 3, and no constraint on interactions.",
    )
    seed: Seed = 0
    output: OutputName = None

    @model_validator(mode="after")
    def _check_distinct_names(self) -> Self:
        names = [variant.name for variant in self.variants or ()]
        if len(set(names)) < len(names):
            raise ValueError("Each of `variants` needs a unique `name`.")
        return self

    def check_request(self, analysis: Analysis, context: QueryContext) -> None:
        if self.replicates > (max_replicates := context.limits.max_replicates):
            raise InputError(f"replicates is {self.replicates:,}; the limit is {max_replicates:,}.")
        analysis.explainer.resolve_output(self.output)
        for variant in self.variants or ():
            try:
                resolve_constraints(variant.options, analysis.features, analysis.surrogate.findings.left_out)
            except InputError as error:
                raise InputError(f"In the variant {quote_text(variant.name)}: {error}") from None

    def execute(self, analysis: Analysis, context: QueryContext) -> BootstrapResult:
        """Refit each variant. Effects come from refits with the surrogate's options, which a variant may share."""
        self.check_request(analysis, context)
        # A linear model's tree was not fitted, so it has no rows to resample.
        analysis = (
            fit_summary_from_analysis(analysis, context.threads) if analysis.report.is_linear else analysis.surrogate
        )
        if (training := analysis.training) is None:
            raise InputError(
                "A bootstrap refits the training rows, and a saved file does not hold them. "
                "Explain the rows again, and bootstrap that explanation."
            )
        output, fit_options = analysis.explainer.resolve_output(self.output), analysis.report.options
        variants = {
            variant.name: fit_options.model_copy(update=variant.options.model_dump(exclude_unset=True))
            for variant in self.variants or DEFAULT_VARIANTS
        }
        distinct_options = list({item.model_dump_json(): item for item in (fit_options, *variants.values())}.values())
        fits = run_bootstrap(
            training,
            output,
            analysis.reference,
            [resolve_constraints(item, training.features, training.excluded_columns) for item in distinct_options],
            replicates=self.replicates,
            seed=self.seed,
            threads=context.threads,
            progress=get_progress_callback("refitting"),
        )
        errors = [[replicate.relative_rmse for replicate in replicates] for replicates in fits]
        return BootstrapResult(
            output=output,
            replicates=self.replicates,
            variants=[
                VariantErrors(name=name, options=options, relative_rmse=errors[distinct_options.index(options)])
                for name, options in variants.items()
            ],
            effects=_summarize_replicates(analysis, output, fits[0]),
            warnings=[] if training.source == "target" else [Notice("model_not_refitted", _MODEL_NOT_REFITTED_MESSAGE)],
        )


def summarize_effect_stability(
    reported: Mapping[tuple[str, ...], float], refitted: Sequence[Mapping[tuple[str, ...], float]]
) -> list[StableEffect]:
    """Return the interval and frequency in ``refitted`` of the ``reported`` effects, then of
    refit-only ones.

    Every subset of a path has nonzero strength, so presence alone is uninformative. An effect
    counts as present in a refit if it reaches 0.01 or half its reported strength.
    """
    effects = []
    for features in dict.fromkeys(chain(reported, *refitted)):
        values = np.array([refit_strengths.get(features, 0.0) for refit_strengths in refitted])
        frequency = np.mean(values >= min(_MIN_PRESENT_STRENGTH, reported.get(features, np.inf) / 2))
        if frequency or features in reported:
            effect = StableEffect(
                features=list(features),
                order=len(features),
                strength=reported.get(features, 0.0),
                interval=np.quantile(values, _INTERVAL_QUANTILES).tolist(),
                frequency=float(frequency),
            )
            effects.append(effect)
    return sorted(effects, key=lambda effect: (-effect.strength, -effect.frequency))


def _summarize_replicates(analysis: Analysis, output: str, replicates: list[Replicate]) -> list[StableEffect]:
    """Return the stability of the effects of ``output`` across ``replicates``."""
    explainer = analysis.explainer
    reported, *refitted = (
        {tuple(explainer.get_feature_names(feature_set)): strength for feature_set, strength in strengths.items()}
        for strengths in (compute_strengths(explainer.get_terms(output)), *(item.strengths for item in replicates))
    )
    return summarize_effect_stability(reported, refitted)


QUERY = BootstrapRequest
