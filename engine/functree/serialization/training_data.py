"""The stored format of training data, which allows refits after the dataset is deleted."""

from typing import Any

from functree.core.arrays import Floats
from functree.core.formats import pack_record, unpack_record
from functree.core.model import Model, Reference
from functree.preprocessing.outcomes import Output
from functree.preprocessing.rounding import Rounding
from functree.preprocessing.training_data import TrainingData


def serialize_training_data(training: TrainingData, reference: Reference) -> bytes:
    """Serialize ``training``. Its matrix is omitted if ``reference`` holds all its rows."""
    outputs = training.outputs.values()
    record = {
        "outcome": training.outcome,
        "source": training.source,
        "real_rows": training.real_row_count,
        "left_out": training.excluded_columns,
        "outputs": [_output_to_record(output) for output in outputs],
        "dependent": training.dependent,
    }
    x = None if len(reference.x) == len(training.x) else training.x
    arrays = {"x": x, "weights": training.weights, "groups": training.groups, "offset": training.offset}
    return pack_record(record, arrays | {f"y{index}": output.y for index, output in enumerate(outputs)})


def deserialize_training_data(content: bytes, model: Model, reference: Reference) -> TrainingData:
    """Rebuild the training data of ``model`` from ``content``. Its rows default to those of ``reference``."""
    record, arrays = unpack_record(content)
    outputs = [_output_from_record(output, arrays[f"y{i}"]) for i, output in enumerate(record["outputs"])]
    return TrainingData(
        model.features,
        arrays.get("x", reference.x),
        record["outcome"],
        {output.name: output for output in outputs},
        model.scale,
        record["source"],
        record["real_rows"],
        excluded_columns=tuple(record["left_out"]),
        dependent=record.get("dependent", False),
        weights=arrays.get("weights"),
        groups=arrays.get("groups"),
        offset=arrays.get("offset"),
    )


def _output_to_record(output: Output) -> dict[str, Any]:
    return {name: getattr(output, name) for name in ("name", "loss", "positive_class", "rounding")}


def _output_from_record(record: dict[str, Any], y: Floats) -> Output:
    rounding = Rounding(*record["rounding"]) if record.get("rounding") else None
    return Output(record["name"], y, record["loss"], record["positive_class"], rounding)
