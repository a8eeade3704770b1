"""The in-process results of ``evaluate`` and ``drift``. Each holds only its reply."""

from typing import TYPE_CHECKING, Any

from functree.api.local import LocalPage
from functree.drift.results import DriftResult
from functree.evaluation.results import EvaluationResult
from functree.report.results import render_result_page, summarize_result
from functree.schemas.base import ReplyModel
from functree_common.fields import build_request_fields
from functree_common.report_methods import DriftMethods, EvaluationMethods

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _ReplyResult(LocalPage):
    _reply_type: type[ReplyModel]

    def __init__(self, reply: Any, progress: bool) -> None:
        self._reply, self._shows_progress = reply, progress

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {summarize_result(self._parse_reply())[0]}>"

    def _parse_reply(self) -> Any:
        return self._reply_type.model_validate(self._reply)

    def _render_page(self) -> str:
        return render_result_page(self._parse_reply())

    def _plot_reply(self, ax: "Axes | None", **choices: Any) -> "Axes":
        # Import matplotlib only when plotting.
        from functree.plots.notebook import plot_result

        return plot_result(self._parse_reply(), build_request_fields(**choices), ax)


class Evaluation(_ReplyResult, EvaluationMethods):
    """The evaluation of a model against outcomes, as returned by ``evaluate``.

    >>> check.result["metrics"]["r2"] > 0.9
    True
    """

    _reply_type = EvaluationResult

    def plot(self, feature: str | None = None, *, output: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the slopes of the leading effects, or observed against predicted values along a
        feature.

        Parameters
        ----------
        feature : str, optional
            The feature along which to plot. By default, the slopes are plotted.
        output : str or int, optional
            The output or class. By default, the first.
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn on.

        Examples
        --------
        >>> ax = check.plot("age")
        """
        return self._plot_reply(ax, feature=feature, output=output)


class Drift(_ReplyResult, DriftMethods):
    """The attribution of a change in the mean prediction, as returned by ``drift``.

    >>> moved.result["violations"][0]["features"]
    ['age']
    """

    _reply_type = DriftResult

    def plot(self, *, group: Any = None, output: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the change by feature or, for several groups and no ``group``, the mean of each
        group.

        Parameters
        ----------
        group : object, optional
            The value of ``split_by`` whose change to plot.
        output : str or int, optional
            The output or class. By default, the first.
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn on.

        Examples
        --------
        >>> ax = moved.plot()
        """
        return self._plot_reply(ax, group=group, output=output)


RESULT_TYPES = {"evaluation": Evaluation, "drift": Drift}
