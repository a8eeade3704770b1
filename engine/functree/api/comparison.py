"""``functree.compare`` and its result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from functree.api.explanation import Explanation
from functree.api.local import LocalResult, parse_read_options, resolve_thread_count
from functree.comparison.compare import ComparisonRequest, ComparisonSubject, ModelDifference
from functree.queries.query import run_query
from functree.report.comparison_page import render_comparison_page
from functree.report.comparison_summary import describe_verdict
from functree.schemas.base import to_json_dict, validate_fields
from functree.tables.sources import TableSource
from functree_common.arguments import RoleArguments, Values, add_optional_role_columns
from functree_common.fields import Json, Names, build_request_fields
from functree_common.frames import Data
from functree_common.methods import ComparisonMethods
from functree_common.progress import Progress, report_progress


class ModelComparison(LocalResult, ComparisonMethods):
    """Two explanations measured on the same rows, as returned by ``functree.compare``.

    It has the methods of the client's ``Comparison``. Its grids show the candidate minus the base.

    >>> functree.compare(explanation, explanation).result["violations"]
    []
    """

    def __init__(self, difference: ModelDifference, progress: Progress = True) -> None:
        self._difference, self._shows_progress = difference, bool(progress)

    def __repr__(self) -> str:
        return f"<Comparison: {describe_verdict(self._difference.result)}>"

    @property
    def _subject(self) -> ModelDifference:
        return self._difference

    def _render_page(self) -> str:
        return render_comparison_page(self._difference)

    def _load_result(self) -> Json:
        return to_json_dict(self._difference.result)


def compare(
    base: Explanation,
    candidate: Explanation,
    *,
    rules: Mapping[str, Any] | None = None,
    data: Data | None = None,
    history: Iterable[Explanation] | None = None,
    target: Names | Values | None = None,
    classes: Sequence[Any] | None = None,
    weights: str | Values | None = None,
    exposure: str | Values | None = None,
    group_by: str | Values | None = None,
    time_order: str | Values | None = None,
    unweighted: bool | None = None,
    unit_exposure: bool | None = None,
    held_out: bool | None = None,
    read: Mapping[str, Any] | None = None,
    name: str | None = None,
    tags: Mapping[str, str] | None = None,
    pinned: bool | None = None,
    progress: Progress = True,
    n_jobs: int | None = -1,
) -> ModelComparison:
    """Measure two explanations on the same rows, and apply the release gate.

    Parameters
    ----------
    base : Explanation
        The explanation of the model in production.
    candidate : Explanation
        The explanation of its replacement.
    rules : mapping, optional
        The gate's limits, all of which must hold: ``max_change`` (on the difference of any effect),
        ``max_new_interaction`` (on the strength of a new interaction), ``features`` (those two
        limits by feature), ``monotone`` ("increasing" or "decreasing" by feature),
        ``max_difference`` (on the difference of a whole output), ``max_loss_increase`` (a fraction;
        requires ``target``, and then defaults to 0) and ``keep_features`` (True, or the features
        that the candidate must still use).
    data : DataFrame, ndarray, path or list of paths, optional
        The rows on which both models are measured. By default, the base's reference rows.
    history : iterable of Explanation, optional
        The accepted versions before ``base``, oldest first. The gate derives from them how much a
        retrain normally changes.
    target : str, list of str or array-like, optional
        The outcomes for ``data``: a column, one column per output, or the values. A significantly
        higher loss then fails the gate.
    classes : sequence, optional
        The labels that ``target`` uses for the model's classes, in the model's order.
    weights : str or array-like, optional
        Non-negative row weights for ``data``.
    exposure : str or array-like, optional
        The factor by which the expected value of each row is multiplied. Requires ``target``.
    group_by : str or array-like, optional
        The entity of each row. Requires ``target``.
    time_order : str or array-like, optional
        The time order of the rows. Requires ``target``.
    unweighted : bool, optional
        Give every row a weight of 1, although the explanation had ``weights``.
    unit_exposure : bool, optional
        Give every row an exposure of 1, although the explanation had ``exposure``.
    held_out : bool, optional
        Declare that neither model was trained on ``data``, which skips the check for training rows.
    read : mapping, optional
        Overrides for the file reader, as in ``explain``. By default, ``data`` is read with the
        base's options.
    name, tags, pinned : optional
        Ignored. They label a job on a service, and are accepted for compatibility with the client.
    progress : bool or callable, default True
        True shows a progress bar on a terminal or in a notebook. A callable receives the stage and
        the completed fraction, and may raise to cancel the call.
    n_jobs : int or None, default -1
        The number of threads; -1 uses all cores. The result does not depend on it.

    Returns
    -------
    ModelComparison
        The comparison. A violated rule raises no exception, so check ``passed``, which is None if
        nothing was checked. ``result`` has the violations and the changes.

    Raises
    ------
    InputError
        If the models are not comparable, or the rules or ``data`` are invalid.

    Examples
    --------
    >>> functree.compare(explanation, explanation, rules={"max_change": 0.1}, data=rows).passed
    True
    """
    versions = list(history or ())
    if not all(isinstance(version, Explanation) for version in (base, candidate, *versions)):
        raise TypeError("`base`, `candidate` and `history` must be results of functree.explain or functree.load.")
    roles = RoleArguments(weights, group_by, time_order, exposure)
    rows, role_columns = add_optional_role_columns(data, target=target, **roles._asdict())
    fields = build_request_fields(rules=build_request_fields(**(rules or {})), classes=classes, **role_columns)
    fields |= build_request_fields(unweighted=unweighted, unit_exposure=unit_exposure, held_out=held_out)
    request = validate_fields(ComparisonRequest, fields)
    options, limits = parse_read_options(read), base._limits
    sources = {} if rows is None else {"data": TableSource(rows, options, limits)}
    with report_progress(progress):
        subject = ComparisonSubject(base._analysis, candidate._analysis, [version._analysis for version in versions])
        return ModelComparison(run_query(subject, request, sources, limits, resolve_thread_count(n_jobs)), progress)
