"""Reader dispatch for fitted objects and their stored records, by class name."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.model import Scale
from functree.model_io import booster_objects
from functree.model_io.input_matrix import build_matrix_converter
from functree.model_io.level_matching import to_builtin_level
from functree.model_io.lightgbm.reader import read_lightgbm
from functree.model_io.pickles.records import (
    Record,
    build_class_registry,
    cache_per_record,
    get_class_keys,
    get_class_name,
    make_unknown_class_error,
)
from functree.model_io.preprocessors.input_builder import InputBuilder
from functree.model_io.sklearn import tree_readers
from functree.model_io.sklearn.feature_selectors import SELECTORS
from functree.model_io.sklearn.linear_readers import find_linear_class, read_linear_model
from functree.model_io.sklearn.meta_estimators import META_ESTIMATORS, remap_inputs
from functree.model_io.sklearn.mixing_steps import MIXING_STEPS, get_step_name
from functree.model_io.sklearn.pipeline_splitting import (
    apply_steps,
    is_transformer,
    iter_nested_steps,
    mixes_columns,
    split_pipeline,
)
from functree.model_io.sklearn.tabulation import KnownValues
from functree.model_io.sklearn.transformers import TRANSPARENT_STEPS, UNSPLITTABLE_STEPS
from functree.model_io.source_model import MAX_INPUTS, Levels, ModelInput, NotExactError, SourceModel, require_valid
from functree.model_io.tree_assembly import build_scored_outputs
from functree_common.model_inspection import contains_trees, get_known_levels

_BOOSTER_LIBRARIES = ("xgboost", "lightgbm", "catboost")
_PIPELINES = {("sklearn", "Pipeline"), ("imblearn", "Pipeline"), ("functree", "PreprocessedModel")}
_READERS = build_class_registry(
    {
        "xgboost Booster": booster_objects.read_xgboost_booster,
        "xgboost XGBModel XGBRegressor XGBClassifier XGBRanker": booster_objects.read_xgboost_wrapper,
        "xgboost XGBRFRegressor XGBRFClassifier": booster_objects.read_xgboost_wrapper,
        "lightgbm Booster": booster_objects.read_lightgbm_booster,
        "lightgbm LGBMModel LGBMRegressor LGBMClassifier LGBMRanker": booster_objects.read_lightgbm_wrapper,
        "catboost CatBoost CatBoostRegressor CatBoostClassifier CatBoostRanker": booster_objects.read_catboost_object,
        """sklearn BaseDecisionTree DecisionTreeRegressor DecisionTreeClassifier ExtraTreeRegressor
        ExtraTreeClassifier ForestRegressor ForestClassifier RandomForestRegressor RandomForestClassifier
        ExtraTreesRegressor ExtraTreesClassifier""": tree_readers.read_forest,
        "imblearn BalancedRandomForestClassifier": tree_readers.read_forest,
        "sklearn GradientBoostingRegressor GradientBoostingClassifier": tree_readers.read_boosting,
        "sklearn HistGradientBoostingRegressor HistGradientBoostingClassifier": tree_readers.read_histogram_boosting,
    }
)
_DELEGATE_ATTRIBUTES = build_class_registry(
    {
        "sklearn BaseSearchCV GridSearchCV RandomizedSearchCV": "best_estimator_",
        "sklearn HalvingGridSearchCV HalvingRandomSearchCV": "best_estimator_",
        "sklearn FixedThresholdClassifier TunedThresholdClassifierCV": "estimator_",
        "sklearn FrozenEstimator": "estimator",
    }
)
"""The attribute that holds the estimator to which each wrapper class delegates its scores."""

_CURVED_STEPS = ("PowerTransformer", "QuantileTransformer")
"""The ``TRANSPARENT_STEPS`` that are not piecewise linear."""


class ParsedObject(NamedTuple):
    """A fitted object's trees, ``source``, and the function ``to_matrix`` that builds their input.

    ``is_direct`` means that the input is the rows' unchanged numbers. ``steps`` holds all
    transformers before the trees, and ``levels`` the level lists that the trees store.
    """

    source: SourceModel
    to_matrix: Callable[[Any], Floats]
    is_direct: bool
    steps: list[Any]
    levels: list[Levels]

    @property
    def known_values(self) -> KnownValues:
        """The level lists and missing-value codes of the steps and the trees."""
        steps = list(iter_nested_steps(self.steps))
        missing_values = (getattr(step, "missing_values", None) for step in steps)
        codes = [to_builtin_level(code) for code in missing_values if isinstance(code, str | Real) and code == code]
        step_levels = [levels for step in steps for levels in get_known_levels(step)]
        return KnownValues([*step_levels, *map(list, self.levels)], codes)


def is_tree_model(model: Any) -> bool:
    """Return whether the final estimator of ``model`` is a supported tree model or wraps some."""
    final_estimator = _unwrap_pipeline(model)[1]
    if isinstance(final_estimator, Record | SourceModel) or _look_up_class(_READERS, final_estimator):
        return True
    return bool(_look_up_class(META_ESTIMATORS, final_estimator) and contains_trees(final_estimator))


def find_linear_scale(model: Any) -> Scale | None:
    """Return the scale of the object ``model`` if it ends in linear models that are added, and else None."""
    final_estimator = _unwrap_pipeline(model)[1]
    with suppress(AttributeError, ValueError, InputError):
        if wrapper := _look_up_class(META_ESTIMATORS, final_estimator):
            members = [read_linear_model(_unwrap_pipeline(member)[1]) for member in wrapper.members(final_estimator)]
            source: SourceModel = wrapper.combine(final_estimator, members)
            return source.scale
        return read_linear_model(final_estimator).scale
    return None


def is_booster(model: Any) -> bool:
    """Return whether ``model`` is a booster without steps, which accepts text only as categories."""
    steps, final_estimator = _unwrap_pipeline(model)
    return not steps and any(library in _BOOSTER_LIBRARIES for library, _ in get_class_keys(final_estimator))


def read_booster_inputs(model: Any) -> SourceModel | None:
    """Return a ``SourceModel`` with the inputs of an XGBoost or LightGBM `Booster`, or None.

    LightGBM's inputs are read without its trees.
    """
    if ("lightgbm", "Booster") in get_class_keys(model):
        return read_lightgbm(model.model_to_string(num_iteration=1), 0)
    with suppress(NotExactError):
        is_xgboost = ("xgboost", "Booster") in get_class_keys(model)
        return booster_objects.read_xgboost_booster(model) if is_xgboost else None
    return None


def get_fitted_column_names(model: Any) -> list[str] | None:
    """Return the columns that ``model`` was fitted on if it accepts no others, or else None."""
    steps, final_estimator = _unwrap_pipeline(model)
    names = getattr(steps[0] if steps else final_estimator, "feature_names_in_", None)
    if names is None and steps:
        names = getattr(_find_first_fitted(steps[:1]), "feature_names_in_", None)
    return None if names is None or is_booster(model) else [str(name) for name in names]


def get_stored_inputs(model: Any) -> tuple[ModelInput, ...]:
    """Return the inputs of the record ``model``, from the first component that stores them."""
    steps, final_estimator = _unwrap_pipeline(model)
    if (first_fitted := _find_first_fitted([*steps, final_estimator])) is not None:
        return tree_readers.read_model_inputs(first_fitted)
    wrapper = _look_up_class(META_ESTIMATORS, final_estimator)
    return get_stored_inputs(wrapper.members(final_estimator)[0]) if wrapper else _read_trees(final_estimator).inputs


def _find_first_fitted(steps: list[Any]) -> Any:
    """Return the first part that stores the number of its inputs, and so any names, or None.

    A `Pipeline` or a `FeatureUnion` delegates both to its first member, and a `SelectFromModel` to
    its estimator.
    """
    for part in iter_nested_steps(steps):
        is_sklearn = any(library in ("sklearn", "imblearn") for library, _ in get_class_keys(part))
        if (is_sklearn or isinstance(part, InputBuilder)) and hasattr(part, "n_features_in_"):
            return part
    return None


def find_opaque_steps(model: Any) -> list[str]:
    """Return the classes of the steps in ``model`` whose behavior sample values cannot determine."""
    steps, final_estimator = _unwrap_pipeline(model)
    members = wrapper.members(final_estimator) if (wrapper := _look_up_class(META_ESTIMATORS, final_estimator)) else ()
    transformers = filter(is_transformer, iter_nested_steps(steps))
    class_names = {get_class_name(step) for step in transformers if not _is_transparent_step(step)}
    return sorted(class_names.union(*map(find_opaque_steps, members)))


def read_object(model: Any, get_rows: Callable[[], Any], *, is_inner: bool = False) -> ParsedObject:
    """Read the trees and the preprocessing steps of the fitted object or record ``model``.

    ``get_rows`` returns real input rows, for trees whose levels are resolved from the data.
    """
    steps, final_estimator = _unwrap_pipeline(model)
    if getattr(final_estimator, "_preprocessor", None) is not None:
        steps.append(final_estimator._preprocessor)

    get_transformed_rows = cache(lambda: apply_steps(steps, get_rows()))
    if wrapper := _look_up_class(META_ESTIMATORS, final_estimator):
        read_member = partial(read_object, get_rows=get_transformed_rows, is_inner=True)
        inner, sources = _combine_member_inputs(list(map(read_member, wrapper.members(final_estimator))))
        inner = inner._replace(source=wrapper.combine(final_estimator, sources))
    elif steps or is_inner:
        source, to_matrix, levels = build_matrix_converter(_read_trees(final_estimator), get_transformed_rows)
        inner = ParsedObject(source, to_matrix, not levels, [], levels)
    else:
        return ParsedObject(_read_trees(final_estimator), np.asarray, True, [], [])
    return _prepend_steps(steps, inner, is_record=isinstance(final_estimator, Record)) if steps else inner


def _prepend_steps(steps: list[Any], inner: ParsedObject, *, is_record: bool) -> ParsedObject:
    """Return ``inner`` behind ``steps``, over a matrix whose used columns each depend on one raw column."""

    def to_matrix(data: Any) -> Floats:
        return inner.to_matrix(apply_steps(steps, data))

    source, parsed_object = (
        inner.source,
        inner._replace(to_matrix=to_matrix, is_direct=False, steps=steps + inner.steps),
    )
    if source.scoring is None or source.scoring.bound_rounding_error:
        for step in iter_nested_steps(steps):
            if isinstance(step, Record) and get_step_name(step) in UNSPLITTABLE_STEPS:
                raise make_unknown_class_error(step.origin)
        return parsed_object
    if source.polynomial and (reason := _describe_curved_steps(steps)):
        if not is_record:
            raise NotExactError(reason)
        source = replace(source, scoring=source.scoring._replace(reason=reason, polynomial=None))
    if not mixes_columns(steps):
        return parsed_object._replace(source=source)
    to_basis, basis_size, outputs = split_pipeline(steps, None)
    if source.polynomial and inner.is_direct and outputs is not None:
        require_valid(len(outputs) == len(source.inputs), "its steps do not output its model's columns")
        source = replace(source, inputs=(ModelInput(),) * basis_size).apply_polynomial(
            source.polynomial.substitute(outputs)
        )
        return parsed_object._replace(source=source, to_matrix=to_basis)
    # The basis shows which raw columns are used, and the columns after it are scored.
    input_indices, inputs = (
        basis_size + np.arange(len(source.inputs)),
        (ModelInput(),) * (basis_size + len(source.inputs)),
    )
    source = replace(source, outputs=build_scored_outputs(len(source.outputs), []))
    source = replace(remap_inputs(source, input_indices, inputs), required_inputs=frozenset(range(basis_size)))
    return parsed_object._replace(source=source, to_matrix=lambda data: np.hstack([to_basis(data), to_matrix(data)]))


def _describe_curved_steps(steps: list[Any]) -> str | None:
    """Return why a linear model behind ``steps`` is not read as a function tree, or None if it is."""
    parts = list(iter_nested_steps(steps))
    ranking_models = [
        getattr(part, "estimator_", part.estimator) for part in parts if get_step_name(part) == "SelectFromModel"
    ]
    transformers = [part for part in parts if is_transformer(part) and part not in ranking_models]
    names = set(map(get_step_name, transformers))
    if "KBinsDiscretizer" in names and not names.isdisjoint(SELECTORS):
        return "The pipeline selects among bins, so a grid of values may miss one."
    for step in transformers:
        is_known = (
            _is_transparent_step(step)
            or get_step_name(step) in MIXING_STEPS
            or get_class_keys(step)[0][0] == "imblearn"
        )
        if get_step_name(step) in _CURVED_STEPS or not is_known:
            return f"The pipeline's {get_class_name(step)} is not known to be piecewise linear."
    return None


def _combine_member_inputs(members: list[ParsedObject]) -> tuple[ParsedObject, list[SourceModel]]:
    """Return ``members`` over one input matrix: their shared one, or all of theirs concatenated."""
    first, sources = members[0], [member.source for member in members]
    signatures = {(member.kind, len(member.inputs)) for member in sources}
    if len(members) == 1 or (len(signatures) == 1 and all(member.is_direct for member in members)):
        return first, sources
    boundaries = np.cumsum([0, *(len(member.inputs) for member in sources)])
    require_valid(boundaries[-1] <= MAX_INPUTS, f"its members have {boundaries[-1]:,} features in total")
    inputs = (ModelInput(),) * int(boundaries[-1])
    steps = [step for member in members for step in member.steps]
    levels = [level_list for member in members for level_list in member.levels]

    def to_matrix(data: Any) -> Floats:
        return np.hstack([member.to_matrix(data) for member in members])

    pairs = zip(sources, pairwise(boundaries), strict=True)
    remapped_sources = [remap_inputs(source, np.arange(*bounds), inputs) for source, bounds in pairs]
    return ParsedObject(first.source, to_matrix, False, steps, levels), remapped_sources


def _read_trees(model: Any) -> SourceModel:
    """Read ``model`` with the reader for its class, and raise if there is none."""
    if isinstance(model, SourceModel):
        return model
    if find_linear_class(model):
        return read_linear_model(model)
    if (reader := _look_up_class(_READERS, model)) is None:
        if isinstance(model, Record):
            raise make_unknown_class_error(model.origin)
        raise NotExactError(f"A {get_class_name(model)} is not a tree model or a linear model that can be read.")
    source: SourceModel = _read_stored_trees(model) if isinstance(model, Record) else reader(model)
    return source


@cache_per_record
def _read_stored_trees(record: Record) -> Any:
    """Read ``record`` once: a booster's input names are needed before it is bound, and require a full parse."""
    return _look_up_class(_READERS, record)(record)


def _look_up_class(registry: dict[tuple[str, str], Any], model: Any) -> Any:
    """Return the entry of ``registry`` for the class of ``model`` or its nearest base, or None."""
    return next((registry[class_key] for class_key in get_class_keys(model) if class_key in registry), None)


def _unwrap_pipeline(model: Any) -> tuple[list[Any], Any]:
    """Return the transformer steps of ``model`` and its final estimator."""
    if (attribute := _look_up_class(_DELEGATE_ATTRIBUTES, model)) and hasattr(model, attribute):
        return _unwrap_pipeline(getattr(model, attribute))
    if _PIPELINES.isdisjoint(get_class_keys(model)):
        return [], model
    inner_steps, final_estimator = _unwrap_pipeline(model.steps[-1][1])
    return [step for _, step in model.steps[:-1] if is_transformer(step)] + inner_steps, final_estimator


def _is_transparent_step(step: Any) -> bool:
    """Return whether ``step`` is in ``TRANSPARENT_STEPS`` or is an identity transformer."""
    library, name = get_class_keys(step)[0]
    is_passthrough = name == "FunctionTransformer" and step.func is None
    return isinstance(step, InputBuilder) or (library == "sklearn" and (name in TRANSPARENT_STEPS or is_passthrough))
