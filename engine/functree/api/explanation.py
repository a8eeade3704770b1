"""The in-process ``Explanation``, and ``functree.load``."""

import os
import warnings
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from functree.analysis.analysis import Analysis
from functree.analysis.builders.attachment import attach_model
from functree.api.local import LocalResult, parse_read_options, resolve_thread_count
from functree.api.results import RESULT_TYPES
from functree.core.errors import InputError
from functree.model_io.pickles.bundles import split_model_argument
from functree.presentation.labels import format_effect_name
from functree.queries.attributions import AttributionRequest
from functree.queries.query import build_context
from functree.report.report_page import render_report_page
from functree.schemas.base import validate_fields
from functree.serialization.exports import export_analysis, import_analysis
from functree.serialization.pickle_files import is_pickle, load_pickle
from functree.serialization.pickle_state import State, pack_state
from functree.serialization.pickled_models import ModelArguments, pack_model, restore_model
from functree.tables.sources import TableSource
from functree_common import frames
from functree_common.arguments import resolve_preprocessor
from functree_common.fields import build_request_fields
from functree_common.files import check_not_input, list_paths, read_file, replace_file
from functree_common.methods import ExplanationMethods
from functree_common.predictions import PredictFunction
from functree_common.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Explanation(LocalResult, ExplanationMethods):
    """A model's effects and its report, as returned by ``functree.explain`` and ``functree.load``.

    It has the methods and results of the client's ``Surrogate``, and can also plot and save itself.

    Parameters
    ----------
    analysis : Analysis
        The internal representation of the explained model.
    threads : int, default 1
        The number of threads for queries.
    progress : bool, default True
        Whether queries may show a progress bar.

    Examples
    --------
    >>> functree.explain(rows, predictions=predict(rows))
    <Explanation of 'prediction': age, age × dose, dose>
    """

    _is_loaded = False
    _model_arguments: ModelArguments | None = None

    def __init__(self, analysis: Analysis, threads: int = 1, progress: Progress = True) -> None:
        self._analysis, self._threads, self._shows_progress = analysis, threads, bool(progress)

    def __repr__(self) -> str:
        report = self._analysis.report
        effect_names = (format_effect_name(effect.features) for effect in report.outputs[0].effects[:3])
        return f"<Explanation of {report.outcome!r}: {', '.join(effect_names) or 'no effects'}>"

    def __getstate__(self) -> State:
        state = pack_state({name: value for name, value in vars(self).items() if name != "_model_arguments"})
        if self._analysis.scorer:
            state["model"] = pack_model(self._model_arguments or {"scorer": self._analysis.scorer})
        return state

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        if state.get("model"):
            self._analysis, self._model_arguments = restore_model(self._analysis, state["model"])

    def __copy__(self) -> Self:
        """Copy without pickling, which some models do not support."""
        duplicate = type(self).__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the attributes, but share the analysis and the model, which no method modifies."""
        memo[id(self)] = duplicate = self.__copy__()
        names = vars(self).keys() - {"_analysis", "_model_arguments"}
        vars(duplicate).update({name: deepcopy(vars(self)[name], memo) for name in names})
        return duplicate

    @property
    def _subject(self) -> Analysis:
        return self._analysis

    def _render_page(self) -> str:
        return render_report_page(self._analysis, self._threads)

    def _wrap_job_reply(self, job_kind: str, reply: Any) -> Any:
        return RESULT_TYPES[job_kind](reply, self._shows_progress)

    def save(self, path: str | os.PathLike[str], *, progress: Progress = True) -> None:
        """Write the explanation to a JSON file for ``functree.load``, or to an HTML report.

        Parameters
        ----------
        path : str or path-like
            The output file. The suffix ".html" selects the report. Any other selects JSON, which
            includes up to 20,000 rows.
        progress : bool or callable, default True
            True shows a progress bar on a terminal or in a notebook. A callable receives the stage
            and the completed fraction, and may raise to cancel the call.

        Raises
        ------
        InputError
            If ``path`` is the data or model file from which the explanation was computed.

        Examples
        --------
        >>> explanation.save("march.json")
        """
        # Overwriting the JSON file that was loaded, which is the first source, loses no data.
        check_not_input(Path(path), self._source_paths[self._is_loaded :], "path")
        with self._report_progress(progress):
            is_html = Path(path).suffix.lower() == ".html"
            content = self._render_page().encode() if is_html else export_analysis(self._analysis)
        replace_file(Path(path), content)

    def plot_attributions(self, data: frames.Data, *, ax: "Axes | None" = None, **keywords: Any) -> "Axes":
        """Plot Shapley values: a waterfall for one row, or a summary for several rows.

        Parameters
        ----------
        data : DataFrame, ndarray, mapping or path
            The rows to explain.
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. By default, those of a new figure.
        **keywords
            Arguments of ``attributions``, such as ``baseline``, ``units`` and ``output``. ``top``
            is the number of features shown, 10 by default.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn on.

        Examples
        --------
        >>> ax = explanation.plot_attributions(rows.iloc[0], top=2)  # As for ``attributions``.
        """
        from functree.plots.notebook import plot_attributions

        tables = {"data": data, "baseline": keywords.pop("baseline", None)}
        table_options = parse_read_options(keywords.pop("read", None))
        sources = {
            name: TableSource(frames.normalize_data(table), table_options)
            for name, table in tables.items()
            if table is not None
        }
        with self._report_progress(keywords.pop("progress", True)):
            request = validate_fields(AttributionRequest, build_request_fields(**keywords))
            context = build_context(self._analysis, request, sources, threads=self._threads)
            return plot_attributions(self._analysis, request, context, ax)


def load(
    path: str | os.PathLike[str],
    *,
    model: Any = None,
    preprocessor: Any = None,
    predict: PredictFunction | None = None,
    n_jobs: int | None = -1,
) -> Any:
    """Load a saved explanation, or a pickled result or estimator, without executing the file.

    Parameters
    ----------
    path : str or path-like
        A file from this release or an earlier one: the JSON of ``Explanation.save``,
        ``functree explain --out`` or a service's export, or a pickle or joblib file.
    model : object or path, optional
        The model that was explained, as a fitted object or a saved file. The explanation then calls
        it, instead of using the function tree. An exact explanation only verifies it.
    preprocessor : object, path, mapping or list of those, optional
        The steps before ``model``, as they were passed to ``explain``.
    predict : callable, optional
        The prediction function that was explained, instead of ``model``.
    n_jobs : int or None, default -1
        The number of threads for the queries of an explanation; -1 uses all cores. An estimator
        keeps its own ``n_jobs``.

    Returns
    -------
    Explanation or object
        From JSON, an explanation that cannot ``bootstrap``, because the file lacks the training
        outcomes. From a pickle, the complete object that was pickled: an explanation, an
        estimator, a comparison, an evaluation, a drift, or a list or dict of them.

    Raises
    ------
    InputError
        If the file is incomplete, or is a pickle that holds any other class, or if the model does
        not reproduce the predictions that the file stores.

    Examples
    --------
    >>> explanation.save("march.json")
    >>> functree.load("march.json").report() == explanation.report()
    True
    """
    if model is not None and predict is not None:
        raise TypeError("Pass model or predict, not both.")
    model, bundles = split_model_argument(model)
    steps = [*resolve_preprocessor(preprocessor, model), *bundles]
    threads, content = resolve_thread_count(n_jobs), read_file(Path(path))
    if is_pickle(content):
        result = load_pickle(content, str(path))
        if isinstance(result, Explanation):
            # ``save`` must not overwrite the pickle, because JSON omits the training outcomes.
            result._threads, result._source_paths = threads, [*result._source_paths, *list_paths(Path(path))]
    else:
        result = Explanation(import_analysis(content, str(path), threads), threads)
        result._source_paths, result._is_loaded = list_paths(Path(path)), True
    if model is None and predict is None:
        return result
    if not isinstance(result, Explanation):
        raise InputError(f"`model` and `predict` require an explanation, but {path} holds a {type(result).__name__}.")
    model = Path(model) if isinstance(model, str | os.PathLike) else model
    result._model_arguments = {"model": model, "preprocessor": steps, "predict": predict}
    result._analysis = attach_model(result._analysis, **result._model_arguments)
    result._source_paths = [*result._source_paths, *list_paths(model, *steps)]
    for notice in result._analysis.report.warnings:
        if notice.code == "model_unverified":
            warnings.warn(notice.message, stacklevel=2)
    return result
