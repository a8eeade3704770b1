"""Result types. `make reference` generates this file."""

from typing import Any, NotRequired, TypedDict

JOB_ROUTES = ["batches", "bootstraps", "drifts", "evaluations", "searches"]
POST_ROUTES = ["attributions", "interaction", "partial-dependence", "predict"]


class Axis(TypedDict):
    feature: str
    type: str
    values: list[Any]
    ordered: bool


class Slice(TypedDict):
    given: dict[str, Any]
    share: float
    values: list[Any]
    support: list[Any]


class Notice(TypedDict):
    code: str
    message: str
    features: list[str]


class Grid(TypedDict):
    output: str
    scale: str
    basis: str
    sampled_rows: int | None
    units: str
    quantity: str
    base: float
    axes: list[Axis]
    given: list[Axis]
    slices: list[Slice]
    warnings: list[Notice]


class Reason(TypedDict):
    feature: str
    value: float
    inputs: dict[str, Any]
    standard_error: NotRequired[float | None]


class InteractionTerm(TypedDict):
    features: list[str]
    value: float


class Attributions(TypedDict):
    output: str
    scale: str
    units: str
    quantity: str
    basis: str
    base: float
    baseline_mean: float
    features: list[str]
    values: list[list[float]]
    standard_errors: NotRequired[list[list[float]] | None]
    predictions: list[float]
    reasons: list[list[Reason]] | None
    interactions: list[list[InteractionTerm]] | None
    kept: dict[str, list[Any]]
    warnings: list[Notice]


class Batch(TypedDict):
    output: str
    scale: str
    units: str
    quantity: str
    basis: str
    base: float
    baseline_mean: float
    features: list[str]
    format_version: int
    dataset_id: str | None
    download: str | None
    rows: int
    columns: list[str]
    warnings: list[Notice]


class VariantErrors(TypedDict):
    name: str
    options: dict[str, Any]
    relative_rmse: list[float | None]


class StableEffect(TypedDict):
    features: list[str]
    order: int
    strength: float
    interval: list[float]
    frequency: float


class BootstrapResult(TypedDict):
    format_version: int
    output: str
    replicates: int
    variants: list[VariantErrors]
    effects: list[StableEffect]
    warnings: list[Notice]


class DriftViolation(TypedDict):
    rule: str
    group: Any
    output: str | None
    features: list[str]
    value: float
    limit: float | None
    message: str


class InputChange(TypedDict):
    feature: str
    distance: float
    moved: bool
    missing: float
    baseline_missing: float
    out_of_range: float
    baseline_out_of_range: float
    unseen: float
    baseline_unseen: float
    text: str


class FeatureDrift(TypedDict):
    change: float
    interval: list[float]
    significant: bool
    feature: str


class EffectDrift(TypedDict):
    change: float
    interval: list[float]
    significant: bool
    features: list[str]
    dependence: bool
    basis: str | None


class OutputDrift(TypedDict):
    change: float
    interval: list[float]
    significant: bool
    name: str
    baseline_mean: float
    mean: float
    baseline_sd: float
    features: list[FeatureDrift]
    effects: list[EffectDrift]
    remainder: float


class GroupDrift(TypedDict):
    group: Any
    rows: int
    sampled_rows: int
    inputs: list[InputChange]
    outputs: list[OutputDrift]


class DriftResult(TypedDict):
    format_version: int
    id: str | None
    name: str | None
    scale: str
    units: str
    has_calibrator: bool
    basis: str
    split_by: str | None
    baseline_rows: int
    rules: dict[str, Any]
    passed: bool | None
    violations: list[DriftViolation]
    undecided: list[DriftViolation]
    important: list[str]
    groups: list[GroupDrift]
    warnings: list[Notice]


class Observed(TypedDict):
    rows: int
    predicted: float
    observed: float
    interval: list[float]


class JudgedEffect(TypedDict):
    slope: float | None
    interval: list[float] | None
    confirmed: bool
    overstated: bool
    features: list[str]
    strength: float
    collinear: bool
    stands_in: bool


class JudgedOrder(TypedDict):
    slope: float | None
    interval: list[float] | None
    confirmed: bool
    overstated: bool
    order: int
    name: str


class JointEffect(TypedDict):
    slope: float | None
    interval: list[float] | None
    confirmed: bool
    overstated: bool
    effects: list[list[str]]


class RowCondition(TypedDict):
    feature: str
    above: Any
    at_most: Any
    levels: list[Any] | None
    missing: bool
    text: str


class Segment(TypedDict):
    rows: int
    predicted: float
    observed: float
    interval: list[float]
    conditions: list[RowCondition]
    share: float


class GroupMetrics(TypedDict):
    rows: int
    predicted: float
    observed: float
    interval: list[float]
    group: Any
    metrics: dict[str, float]
    calibration: list[Observed]


class FeatureBin(TypedDict):
    rows: int
    predicted: float
    observed: float
    interval: list[float]
    label: str


class Explained(TypedDict):
    main_effects: float
    pairs: float
    leading: list[float]
    basis: str


class OutputEvaluation(TypedDict):
    rows: int
    predicted: float
    observed: float
    interval: list[float]
    name: str
    positive_class: str | None
    loss_name: str
    metrics: dict[str, float]
    calibration: list[Observed]
    effects: list[JudgedEffect]
    orders: list[JudgedOrder]
    joint_effects: list[JointEffect]
    segments: list[Segment]
    groups: list[GroupMetrics]
    along: dict[str, list[FeatureBin]]
    explained: Explained | None


class EvaluationResult(TypedDict):
    format_version: int
    id: str | None
    name: str | None
    target: list[str]
    roles: dict[str, str]
    split_by: str | None
    basis: str
    rows: int
    dropped_rows: int
    metrics: dict[str, float]
    outputs: list[OutputEvaluation]
    warnings: list[Notice]


class IceCurves(TypedDict):
    output: str
    scale: str
    basis: str
    quantity: str
    axis: Axis
    warnings: list[Notice]
    rows: list[int]
    centered: bool
    units: str
    curves: list[list[float]]


class Region(TypedDict):
    conditions: list[RowCondition]
    share: float
    values: list[float]
    support: list[float]


class Regions(TypedDict):
    output: str
    scale: str
    basis: str
    quantity: str
    axis: Axis
    warnings: list[Notice]
    regions: list[Region]
    explained: float


class ModelInfo(TypedDict):
    kind: str
    objective: str
    link: str
    trees: int
    linear: NotRequired[bool]
    leaves: int
    outputs: int | None
    checked_rows: int


class FeatureInfo(TypedDict):
    name: str
    type: str
    indicators: list[str]


class Fidelity(TypedDict):
    r2: float | None
    relative_rmse: float | None
    rows: int
    probe_r2: float | None
    log_loss: float | None
    deviance: float | None


class Effect(TypedDict):
    features: list[str]
    order: int
    strength: float
    basis: str
    interval: list[float] | None
    shape_error: float | None
    unstable: bool
    entangled: bool
    qualified_by: list[str] | None
    pa_disagrees: bool


class FeatureStatistics(TypedDict):
    feature: str
    importance: float
    interaction_strength: float
    by_order: list[float]


class OutputReport(TypedDict):
    name: str
    positive_class: str | None
    nodes: int
    fidelity: Fidelity
    effects: list[Effect]
    feature_statistics: list[FeatureStatistics]
    group_effects: list[Effect]
    explained: Explained | None
    unexplained: float | None


class Report(TypedDict):
    format_version: int
    id: str | None
    name: str | None
    source: str
    outcome: str
    scale: str
    classes: list[str] | None
    rows: int
    spliced_rows: int
    dropped_rows: int
    reference_rows: int
    weights: str | None
    group_by: str | None
    time_order: str | None
    exposure: str | None
    feature_groups: dict[str, list[str]]
    model: ModelInfo | None
    scored_rows: int | None
    options: dict[str, Any]
    features: list[FeatureInfo]
    outputs: list[OutputReport]
    warnings: list[Notice]


class SearchResult(TypedDict):
    output: str
    effects: list[Effect]
    warnings: list[Notice]
    format_version: int
    method: str
    rows: int


class ReversalCurve(TypedDict):
    axis: Axis
    predictions: list[float]


class Reversal(TypedDict):
    row: dict[str, Any]
    values: list[Any]
    predictions: list[float]
    curve: ReversalCurve | None


class Violation(TypedDict):
    rule: str
    output: str
    features: list[str]
    value: float
    limit: float
    example: Reversal | None
    message: str


class SideMetrics(TypedDict):
    base: dict[str, float]
    candidate: dict[str, float]


class OutputChange(TypedDict):
    name: str
    difference: float
    shift: float
    shift_uncertainty: float
    spread: float
    metrics: SideMetrics | None


class EffectChange(TypedDict):
    output: str
    features: list[str]
    order: int
    base: float
    candidate: float
    difference: float
    uncertainty: float
    base_interval: list[float] | None
    candidate_interval: list[float] | None
    new: bool
    entangled: bool
    verdict: str | None


class LossChange(TypedDict):
    rows: int
    increase: float
    interval: list[float]
    verdict: str


class ComparisonResult(TypedDict):
    format_version: int
    base: str | None
    candidate: str | None
    base_basis: str
    candidate_basis: str
    basis: str | None
    scale: str
    reference: str
    rows: int
    rules: dict[str, Any]
    passed: bool | None
    violations: list[Violation]
    undecided: list[Violation]
    outputs: list[OutputChange]
    effects: list[EffectChange]
    inputs: list[InputChange]
    history: list[str | None]
    metrics: SideMetrics | None
    loss: LossChange | None
    warnings: list[Notice]
