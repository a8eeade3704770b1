"""In-process execution of queries, shared by the Python API and the command line."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from joblib import effective_n_jobs

from functree.backend.queries import serialize_reply
from functree.plots import PlotKind
from functree.queries import load_query_class
from functree.queries.query import Query, QueryContext, build_context
from functree.report.rendering import wrap_in_iframe
from functree.schemas.base import validate_fields
from functree.schemas.read_options import ReadOptions
from functree.serialization.pickle_state import Picklable
from functree.tables.limits import Limits
from functree.tables.sources import TableSource
from functree_common.fields import Names, build_request_fields, to_name_list
from functree_common.files import Files, check_not_input, open_atomic_write
from functree_common.frames import ArrowTable, Data, SmallBatch, normalize_data, to_small_batch
from functree_common.methods import GridMethods, QueryCall, ReadOverrides
from functree_common.report_methods import PageMethods
from functree_common.tabular import issue_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DEFAULT_READ_OPTIONS = ReadOptions()


def parse_read_options(read: ReadOverrides) -> ReadOptions:
    return validate_fields(ReadOptions, build_request_fields(**read)) if read else _DEFAULT_READ_OPTIONS


def resolve_thread_count(n_jobs: int | None) -> int:
    return int(effective_n_jobs(n_jobs))


class LocalPage(Picklable, PageMethods):
    """Base class of in-process results that have an HTML report."""

    def _repr_html_(self) -> str:
        return wrap_in_iframe(self.html())

    def delete(self) -> None:
        """Do nothing, because no result is stored. This exists for compatibility with the client.

        >>> explanation.delete()
        """


class LocalResult(LocalPage, GridMethods):
    """Base class of in-process results that execute queries on ``_subject``."""

    _threads = 1
    _limits = Limits()
    _source_paths: Sequence[Path] = ()
    """The data, model or saved file from which the result was computed. No output may overwrite them."""

    @property
    @abstractmethod
    def _subject(self) -> Any: ...

    def _prepare_table(self, rows: Data) -> Files | ArrowTable | SmallBatch:
        return to_small_batch(rows) or normalize_data(rows)

    def _send_call(self, call: QueryCall) -> bytes:
        content, notices = serialize_reply(self._subject, *self._prepare_query(call), call.format)
        issue_warnings({"warnings": map(asdict, notices)}, stacklevel=4)
        return content

    def _get_reply(self, call: QueryCall) -> Any:
        if call.out is not None:
            check_not_input(call.out, [*call.tables.values(), *self._source_paths], "out")
        with nullcontext() if call.out is None else open_atomic_write(call.out) as out:
            request, context = self._prepare_query(call, out)
            return request.execute(self._subject, context).to_python()

    def _prepare_query(self, call: QueryCall, out: IO[bytes] | None = None) -> tuple[Query, QueryContext]:
        """Validate ``call``, and return its query and execution context."""
        request = validate_fields(load_query_class(call.route), call.fields)
        table_options = parse_read_options(call.read)
        sources = {name: TableSource(table, table_options, self._limits) for name, table in call.tables.items()}
        context_arguments = self._subject, request, sources, self._limits, self._threads
        return request, build_context(*context_arguments, output_file=out, for_data_frame=call.for_frame)

    def plot(
        self, features: Names | None = None, *, kind: PlotKind | None = None, ax: "Axes | None" = None, **keywords: Any
    ) -> Any:
        """Plot the effect strengths, the curve of a feature, or a heat map of several features.

        Parameters
        ----------
        features : str or list of str, optional
            The features to plot. By default, the 15 strongest effects are plotted; a comparison
            requires features.
        kind : {"pd", "interaction", "ale", "ice", "regions", "surface"}, optional
            The plot type, by default "pd" (partial dependence). "surface" draws the pure
            interaction of a pair as a mesh or, with ``pure=False``, its partial dependence. A
            comparison supports "pd", "interaction" and "surface".
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. By default, those of a new figure.
        **keywords
            Arguments of the method that ``kind`` selects, such as ``given``, ``units`` and
            ``output``, or of ``strengths`` if there are no features.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of Axes
            The Axes that were drawn on, or a flat array of them for several panels.

        Examples
        --------
        >>> ax = explanation.plot("age", given="dose")
        """
        from functree.plots.notebook import plot_query  # Import matplotlib only when plotting.

        rows, table_options = keywords.pop("data", None), parse_read_options(keywords.pop("read", None))
        sources = {} if rows is None else {"data": TableSource(normalize_data(rows), table_options)}
        with self._report_progress(True):
            return plot_query(self._subject, to_name_list(features) or [], kind, ax, keywords, sources)
