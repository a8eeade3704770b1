"""Requests for jobs."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from functree.schemas.requests import ExplainRequest
from functree_workers.schemas.model_endpoint import ModelEndpoint

SOURCE_FIELDS = ("target", "prediction_column", "predictions", "model", "model_file")
_ENDPOINT_FIELDS = {
    "prediction_column": "check_column",
    "predictions": "check_predictions",
    "model_columns": "columns",
    "model_levels": "codes",
}
"""The field of ``ModelEndpoint`` that each of these request fields sets if there is a live model."""

WebhookUrl = Annotated[str | None, Field(max_length=2000, description="The URL to notify when the job ends.")]
S3Reference = Annotated[
    str | None, Field(description="An allow-listed `s3://` file or directory, instead of an upload.")
]


class SurrogateRequest(ExplainRequest):
    """Rows, and one of `target`, `prediction_column`, `predictions`, `model` and `model_file`.

    Predictions may also come with either kind of model, to check that it gives them.
    """

    data: dict[str, Any] | list[Any] | None = Field(
        None, description="The rows as a JSON table, in place of `dataset_id`."
    )
    dataset_id: str | None = Field(None, description="A stored dataset, or stored probes.")
    data_uri: S3Reference = None
    model_uri: S3Reference = None
    model: ModelEndpoint | None = Field(None, description="A model for the service to call.")
    summary_tree: bool = Field(
        True,
        description="Fit the function tree that summarises an exact model in this job. With false "
        "the job ends sooner, and the tree is fitted on first use.",
    )
    model_file: SkipJsonSchema[bool] = False
    """Whether the request came with a saved model, whose bytes are stored beside the job."""
    preprocessor_file: SkipJsonSchema[int] = 0
    """The number of preprocessor files that came with the saved model."""
    webhook_url: WebhookUrl = None

    @model_validator(mode="after")
    def _merge_endpoint_fields(self) -> Self:
        """Move endpoint fields into ``model``, default ``features`` to its columns, and ignore its check columns."""
        if (model := self.model) is not None:
            overrides = {endpoint_field: getattr(self, name) for name, endpoint_field in _ENDPOINT_FIELDS.items()}
            overrides = {name: value for name, value in overrides.items() if value is not None}
            self.model = model = ModelEndpoint.model_validate(dict(model) | overrides)
            for name in _ENDPOINT_FIELDS:
                setattr(self, name, None)
            self.features = self.features or model.columns
            self.ignore = list(dict.fromkeys([*self.ignore, *model.check_columns]))
        return self

    @model_validator(mode="after")
    def _check_single_source(self) -> Self:
        """Require exactly one source of predictions. With a model file, predictions are only a check."""
        provided_sources = [source for source in SOURCE_FIELDS if getattr(self, source) not in (None, False)]
        if self.model_file and len(provided_sources) == 2 and provided_sources[0].startswith("prediction"):
            del provided_sources[0]
        if len(provided_sources) != 1:
            provided_text = " and ".join(provided_sources) or "none"
            raise ValueError(f"Give exactly one of {', '.join(SOURCE_FIELDS)}; the request has {provided_text}.")
        if self.preprocessor_file and not self.model_file:
            raise ValueError("preprocessor_file requires model_file or model_uri.")
        if self.data is not None and self.dataset_id is not None:
            raise ValueError("Give either data or dataset_id, not both.")
        return self

    def list_input_files(self) -> list[str]:
        """Return the names of the job's input files: the model, and then each preprocessor in order."""
        preprocessor_names = [f"preprocessor_file-{index}" for index in range(self.preprocessor_file)]
        return ["model_file", *preprocessor_names] if self.model_file else []

    def to_job_request(self, dataset_id: str) -> dict[str, Any]:
        """Return the request to store with the job: ``dataset_id`` in place of rows, and no secrets or defaults."""
        excluded_fields: dict[str, Any] = {"model": {"headers"}}
        excluded_fields |= dict.fromkeys(("data", "model_uri", "webhook_url", "tags", "pinned"), True)
        record = self.model_dump(mode="json", exclude=excluded_fields, exclude_defaults=True)
        if self.model is not None:
            record["model"]["url"] = self.model.url.partition("?")[0]
        return record | {"dataset_id": dataset_id}

    def get_secrets(self) -> dict[str, Any] | None:
        """Return the model's headers and its URL with the query, which are stored apart from the request."""
        if self.model is None or not (self.model.headers or "?" in self.model.url):
            return None
        secrets: dict[str, Any] = {"url": self.model.url} if "?" in self.model.url else {}
        return secrets | {"headers": self.model.get_secret_headers()}
