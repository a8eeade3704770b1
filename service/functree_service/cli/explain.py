"""The flags of ``functree explain``."""

import gc
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field
from typer import Argument

from functree import InputError
from functree.schemas.ensembles import ModelOptions
from functree.schemas.requests import ExplainRequest, FitOptions
from functree_service.cli.flags import Fields, FlagGroup, FormatOption, OutputOption, ReadFlags, UrlOption

_FILE_FLAGS = {"model", "model_columns", "model_levels", "model_rounds"}
_LOCAL_MODEL_FLAGS = {"predict", "preprocessor"}
_ENDPOINT_FIELDS = {
    "model": "url",
    "model_columns": "columns",
    "model_levels": "codes",
    "model_header": "headers",
    "model_output": "output",
}


class _ModelFlags(ModelOptions):
    predict: str = Field(description="MODULE:NAME of a Python function or fitted model to call.")
    model: str = Field(description="A saved model, ONNX file or MLflow directory, or the URL of a live model.")
    preprocessor: list[str] = Field(description="A saved transformer that comes before the model.")
    protocol: Literal["mlflow", "kserve-v1", "oip-v2"] = Field(description="The inference protocol of a live model.")
    model_header: list[str] = Field(description="NAME:VALUE, sent to a live model.")
    model_output: str = Field(description="Which output of a live model to explain.")
    store_secrets: bool = Field(description="With --url, store a live model's headers, so that queries can call it.")
    fill_missing: Fields = Field(description="By column, the value sent to a live model for a missing value.")
    batch_size: int = Field(description="Rows in each call to a live model.")


def _parse_model_flags(flags: Fields) -> Fields:
    """Convert ``flags`` to request fields, where ``model`` is a file path or an endpoint."""
    is_endpoint = "://" in flags.get("model", "").removeprefix("s3://")
    if is_endpoint and "protocol" in flags and not flags.keys() & {"model_rounds", "preprocessor"}:
        endpoint = {_ENDPOINT_FIELDS.get(name, name): value for name, value in flags.items()}
        if not all(":" in header for header in flags.get("model_header", ())):
            raise InputError("--model-header takes NAME:VALUE.")  # The value is omitted, because it may be a secret.
        headers = dict(header.partition(":")[::2] for header in flags.get("model_header", ()))
        return {"model": endpoint | {"headers": headers}}
    if is_endpoint or flags.keys() - _FILE_FLAGS - _LOCAL_MODEL_FLAGS:
        raise InputError(
            "A live model needs --model URL and --protocol, and does not accept --model-rounds or --preprocessor."
        )
    if "model" not in flags and flags.keys() - (_LOCAL_MODEL_FLAGS if "predict" in flags else set()):
        raise InputError("The flags that describe a model need --model.")
    return flags


def explain(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="CSV, Parquet, xlsx, JSON and more, or a directory of parts; - for stdin."),
    ],
    *,
    request: Annotated[Fields, FlagGroup(ExplainRequest, "predictions", "options", *_FILE_FLAGS)],
    model: Annotated[Fields, FlagGroup(_ModelFlags)],
    out: OutputOption = None,
    url: UrlOption = None,
    format: FormatOption = None,
    fit: Annotated[Fields, FlagGroup(FitOptions)],
    read: ReadFlags,
) -> None:
    """Explain a model, or a column of outcomes or predictions.

    --out FILE.html is the report page. --out FILE.json is the report with the tree and up to
    20,000 of the rows, for the other commands.

    Exits with 0, with 2 on bad input, or with 3 on any other error.
    """
    fields = request | _parse_model_flags(model) | {"options": fit}
    sources = fields.keys() & {"target", "prediction_column", "predict", "model"}
    if len(sources) != 1 and sources != {"model", "prediction_column"}:
        raise InputError("Give one of --target, --prediction-column, --predict and --model.")
    # Imports create many objects and no garbage, so the collector would only slow them down.
    gc.disable()
    try:
        from functree_service.cli.explain_runner import run_explain
    finally:
        gc.freeze()
        gc.enable()
    run_explain(files, fields, read, output_paths=out or [], url=url, format=format)
