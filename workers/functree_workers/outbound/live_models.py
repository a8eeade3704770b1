"""Scoring rows with a live model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import httpx

from functree.backend import Notice
from functree.backend.scoring import (
    InvalidResponseError,
    Level,
    Scores,
    Sources,
    build_infinity_hint,
    build_model_inputs,
    load_known_predictions,
    to_scores,
)
from functree.backend.tables import Table
from functree_workers.outbound.allowlist import check_url, is_allowed, parse_url
from functree_workers.outbound.connection import BodyRejectedError, CallSettings, ModelConnection
from functree_workers.outbound.negotiation import BatchScorer
from functree_workers.outbound.open_inference import OpenInference
from functree_workers.outbound.protocols import KServeV1, MLflow, ServingProtocol
from functree_workers.problems import Problem
from functree_workers.schemas.model_endpoint import ModelEndpoint, ModelProtocol

_MIN_SECRET_CHARACTERS = 8
_COLUMNS_ADVICE = (
    " It is sent every feature column: `model.columns` says which it takes and in what order, "
    "`ignore` leaves some out, and `model.codes` turns levels into codes."
)
_VERIFICATION_ADVICE = (
    "If the model was trained on different inputs, this report is wrong. Give known predictions as "
    "`model.check_column` or `model.check_predictions`, and they are checked."
)
_PROTOCOLS: dict[ModelProtocol, type[ServingProtocol]] = {
    "mlflow": MLflow,
    "kserve-v1": KServeV1,
    "oip-v2": OpenInference,
}


def check_endpoint(endpoint: ModelEndpoint, *, headers: Mapping[str, str], allowlist: Sequence[str]) -> httpx.URL:
    """Return the model's URL if it may be called with ``headers``, else raise a ``Problem``.

    A shared gateway routes by the Host header, so that header must name an allowed host too.
    """
    url = check_url(endpoint.url, allowlist, field="model.url")
    for name, host in headers.items():
        if name.lower() == "host" and not _is_allowed_with_host(url, host, allowlist):
            detail = (
                "With a Host header in model.headers, model.url must be under "
                "FUNCTREE_ALLOWED_URLS, and a team's `allowed_urls`, both as it is and with that "
                "host in place of its own."
            )
            raise Problem("url_not_allowed", detail)
    return url


class LiveScorer:
    """Scores probes of ``table`` with ``endpoint``. Named classes are reordered to match ``classes``.

    The first call negotiates the request layout, unless ``layout_index`` is set, and verifies the known predictions.
    """

    def __init__(
        self,
        endpoint: ModelEndpoint,
        table: Table,
        headers: Mapping[str, str],
        settings: CallSettings,
        classes: Sequence[Level] | None,
    ):
        url = check_endpoint(endpoint, headers=headers, allowlist=settings.allowed_urls)
        self._connection = ModelConnection(url, headers, settings)
        self._protocol = _PROTOCOLS[endpoint.protocol](self._connection, endpoint)
        self._table, self._classes = table, classes
        self.layout_index: int | None = None
        self._known_predictions = load_known_predictions(table, endpoint.check_columns, endpoint.check_predictions)
        self._batch_scorer: BatchScorer | None = None
        self._check_notices: tuple[Notice, ...] = ()

    def __call__(self, sources: Sources, progress: Callable[[float], None]) -> Scores:
        """Score the probes in ``sources``. ``progress`` is also called during backoff, and may raise to cancel."""
        try:
            self._batch_scorer = self._batch_scorer or self._create_batch_scorer(list(sources), lambda: progress(0.0))
            scores = self._score_batches(self._batch_scorer, sources, progress)
        except InvalidResponseError as error:
            detail = self._connection.format_message(error.format_message(self._connection.sanitize_text))
            raise Problem("model_reply_invalid", detail) from None
        except BodyRejectedError as rejection:
            advice = _COLUMNS_ADVICE + self._protocol.advice + build_infinity_hint(self._table, sources)
            detail = self._connection.format_message(f"{str(rejection).rstrip('.')}.{advice}")
            raise Problem("model_error", detail) from None
        self.layout_index = self._batch_scorer.layout_index
        return replace(scores, notices=(*self._get_notices(self._batch_scorer), *scores.notices))

    def _get_notices(self, batch_scorer: BatchScorer) -> tuple[Notice, ...]:
        if self._known_predictions is not None or not batch_scorer.caveats:
            return self._check_notices
        return (Notice("unchecked_model_inputs", " ".join([*batch_scorer.caveats, _VERIFICATION_ADVICE])),)

    def _create_batch_scorer(self, feature_names: list[str], on_wait: Callable[[], None]) -> BatchScorer:
        """Create the batch scorer for ``feature_names``, and verify the known predictions with it."""
        self._connection.on_wait = on_wait
        endpoint = self._protocol.endpoint
        inputs = build_model_inputs(
            self._table, feature_names, order=endpoint.columns, codes=endpoint.codes, fill_values=endpoint.fill_missing
        )
        batch_scorer = BatchScorer(self._protocol, self._protocol.apply_declared_schema(inputs), self.layout_index)
        if self._known_predictions is not None:
            sources = dict.fromkeys(feature_names, self._known_predictions.rows)
            scores = self._score_batches(batch_scorer, sources, lambda _: on_wait())
            caveat = " ".join(batch_scorer.caveats)
            self._check_notices = self._known_predictions.check_predictions(scores, self._table, feature_names, caveat)
        return batch_scorer

    def _score_batches(self, batch_scorer: BatchScorer, sources: Sources, progress: Callable[[float], None]) -> Scores:
        batch_predictions, scored_row_count, row_count = [], 0, len(next(iter(sources.values())))
        self._connection.on_wait = lambda: progress(scored_row_count / row_count)
        for predictions in batch_scorer.iter_predictions(sources):
            batch_predictions.append(predictions)
            scored_row_count += len(predictions.rows)
            progress(scored_row_count / row_count)
        scores = to_scores(batch_predictions, self._classes)
        labels = set(scores.values) if isinstance(scores.values, list) else scores.classes or ()
        _reject_echoed_secrets(labels, self._connection.headers)
        return scores


def _is_allowed_with_host(url: httpx.URL, host: str, allowlist: Sequence[str]) -> bool:
    """Return True if ``url`` is under ``allowlist`` with ``host`` in place of its own host."""
    try:
        routed_url = parse_url(f"{url.scheme}://{host}{url.raw_path.decode()}")
    except ValueError:
        return False
    return routed_url.raw_path == url.raw_path and is_allowed(routed_url, allowlist)


def _reject_echoed_secrets(classes: Iterable[object], headers: Mapping[str, str]) -> None:
    """Raise if a name in ``classes`` contains a header value. No other model text reaches the report."""
    words = [word for value in headers.values() for word in value.split()]
    secrets = [word for word in words if len(word) >= _MIN_SECRET_CHARACTERS]
    if any(secret in str(name) for name in classes for secret in secrets):
        raise InvalidResponseError("repeats one of `model.headers` in the name of a class.")
