"""Assembly of a model and its separate preprocessing into one object, where either is a Python object or a graph."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from functree.core.errors import InputError
from functree.model_io.artifacts import ModelArtifact, ModelFile, open_model, open_preprocessor
from functree.model_io.file_formats import OnnxFileError
from functree.model_io.format_versions import describe_newer_format
from functree.model_io.preprocessors.assembly import Assembly, assemble_model
from functree.schemas.requests import ExplainRequest
from functree.scoring.onnx_estimator import OnnxEstimator
from functree.tables.limits import Limits
from functree.tables.table import Table
from functree_common.frames import Frame
from functree_common.model_inspection import is_onnx_session, read_session_file


def assemble_object(
    model: Any,
    preprocessor: Sequence[Any],
    table: Table,
    request: ExplainRequest,
    frame: Frame | None = None,
    limits: Limits | None = None,
    scratch_directory: Path | None = None,
    validate: bool = True,
) -> Assembly | None:
    """Return ``model`` after ``preprocessor`` and its `get_dummies` step, as an object that takes rows like ``frame``.

    Return None if it has no such steps, or if all are files, which ``load_model_file`` reads.
    """
    if model is None or all(isinstance(item, ModelFile) for item in (model, *preprocessor)):
        return None
    limits, artifact = limits or Limits(), ModelArtifact(model)
    if is_onnx_session(model):
        if not preprocessor:
            return None
        artifact = ModelArtifact(OnnxEstimator(read_session_file(model)))
    elif isinstance(model, ModelFile):
        try:
            artifact = open_model(model, request.model_rounds, limits, scratch_directory)
        except OnnxFileError as file:
            artifact = ModelArtifact(OnnxEstimator(file.content))
        if unknown_fields := getattr(artifact.model, "unknown_fields", ()):
            cause = describe_newer_format(artifact.model.writer, unknown_fields)
            raise InputError(f"{cause} Pass `preprocessor` as files, with `prediction_column`.", "not_exact")
        request = request.model_copy(update={"model_rounds": None})
    bundles = artifact.list_bundles([open_preprocessor(step, limits, scratch_directory) for step in preprocessor])
    assembly = assemble_model(artifact.model, bundles, table, request, frame, as_object=True, validate=validate)
    return assembly and assembly._replace(notices=(*artifact.notices, *assembly.notices))
