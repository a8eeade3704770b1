"""Methods of results that have an HTML report, shared by the library and the client."""

from abc import ABC, abstractmethod
from typing import Any

from functree_common import results
from functree_common.mlflow_logging import build_drift_metrics, build_evaluation_metrics, log_run
from functree_common.progress import Progress, report_progress


class PageMethods(ABC):
    """Base class of results that have an HTML report."""

    _shows_progress = True

    @abstractmethod
    def _render_page(self) -> str: ...

    def _report_progress(self, progress: Progress) -> Any:
        """Return a context manager that reports to ``progress``. True uses this object's default."""
        return report_progress(self._shows_progress if progress is True else progress)

    def html(self, *, progress: Progress = True) -> str:
        """Render the report as one self-contained HTML page.

        Parameters
        ----------
        progress : bool or callable, default True
            False hides the progress bar. A callable receives the stage name and the completed
            fraction.

        Returns
        -------
        str
            The HTML document.

        Examples
        --------
        >>> "<svg" in explanation.html()
        True
        """
        with self._report_progress(progress):
            return self._render_page()


class EvaluationMethods(PageMethods):
    """The evaluation of a model against observed outcomes."""

    _reply: Any

    @property
    def result(self) -> results.EvaluationResult:
        """The metrics, calibration, effects and segments of each item of ``outputs``, as a dict.

        >>> check.result["outputs"][0]["effects"][0]["confirmed"]
        True
        """
        result: results.EvaluationResult = self._reply
        return result

    def log_to_mlflow(self, run_id: str | None = None) -> str:
        """Log the HTML report, the result, the metrics and the leading effects' slopes to MLflow.

        Parameters
        ----------
        run_id : str, optional
            The MLflow run. By default the active run, or a new run if none is active.

        Returns
        -------
        str
            The id of the run.

        Examples
        --------
        >>> run_id = check.log_to_mlflow()
        """
        metrics = build_evaluation_metrics(self.result)
        return log_run("evaluation", self.html(), self.result, metrics, run_id)


class DriftMethods(PageMethods):
    """The decomposition of the change in a model's mean prediction between two tables."""

    _reply: Any

    @property
    def result(self) -> results.DriftResult:
        """The changes of the ``inputs`` and ``outputs`` in each item of ``groups``, as a dict.

        >>> moved.result["groups"][0]["inputs"][0]["moved"]
        True
        """
        result: results.DriftResult = self._reply
        return result

    @property
    def passed(self) -> bool | None:
        """Whether every rule holds and no input is broken. None if there is no rule or broken
        input, or if the only findings are ``undecided``.

        >>> moved.passed
        False
        """
        return self.result["passed"]

    def log_to_mlflow(self, run_id: str | None = None) -> str:
        """Log the HTML report, the result, ``passed`` and the leading changes to MLflow.

        Parameters
        ----------
        run_id : str, optional
            The MLflow run. By default the active run, or a new run if none is active.

        Returns
        -------
        str
            The id of the run.

        Examples
        --------
        >>> run_id = moved.log_to_mlflow()
        """
        return log_run("drift", self.html(), self.result, build_drift_metrics(self.result), run_id)
