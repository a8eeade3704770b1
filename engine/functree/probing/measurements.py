"""A model's scores on the probes that measure its effects, stored for reuse.

Further rounds add evidence, and a comparison runs new queries on it.
"""

import io
import zipfile
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from functree.core.errors import UnknownFormatError
from functree.core.formats import pack_record, unpack_record
from functree.core.model import Reference
from functree.probing.layout import build_layout
from functree.tables.splices import MeasurementDesign

MAX_CELLS = 20_000_000
"""The limit for one design."""

Float32Array = NDArray[np.float32]


class Round(NamedTuple):
    """One round of scoring. ``scores[output, probe]`` is NaN where the model returned no value.

    A rounded score represents an interval. ``scores`` then holds the point nearest to the
    surrogate, so that rounding is not measured as an effect, and ``rounded`` holds the original
    score.
    """

    design: MeasurementDesign
    scores: Float32Array
    rounded: Float32Array | None = None


@dataclass(frozen=True, eq=False)
class Measurements:
    """All scoring rounds. ``reference_scores[output, row]`` is the score of a reference row.

    Scores are on the report's scale, minus the surrogate's mean, so single precision suffices.
    """

    reference_scores: Float32Array
    rounds: tuple[Round, ...] = ()

    def to_bytes(self) -> bytes:
        record = {"designs": [scored_round.design.to_dict() for scored_round in self.rounds]}
        scores = {f"scores{n}": scored_round.scores for n, scored_round in enumerate(self.rounds)}
        rounded = {f"rounded{n}": scored_round.rounded for n, scored_round in enumerate(self.rounds)}
        return pack_record(record, {"real": self.reference_scores, **scores, **rounded})

    @classmethod
    def from_bytes(cls, content: bytes, reference: Reference, output_count: int) -> Self:
        """Parse ``content``. Raise ValueError unless it matches ``reference`` and ``output_count``."""
        try:
            _require_valid(_is_uncompressed(content))
            record, arrays = unpack_record(content)
            designs = enumerate(map(MeasurementDesign.from_dict, record["designs"]))
            rounds = tuple(Round(d, arrays[f"scores{n}"], arrays.get(f"rounded{n}")) for n, d in designs)
            reference_scores = arrays["real"]
            _require_valid(len(rounds) > 0 and all(a.dtype == np.float32 for a in arrays.values()))
            _require_valid(
                reference_scores.shape == (output_count, len(reference.x)) and np.isfinite(reference_scores).all()
            )
            for design, scores, rounded in rounds:
                _validate_design(design, *reference.x.shape)
                _require_valid(scores.shape == (output_count, len(build_layout(design, reference.x).bases)))
                _require_valid(rounded is None or rounded.shape == scores.shape)
            _require_valid(not any(np.isinf(array).any() for array in arrays.values()))
        except _CORRUPTION_ERRORS as error:
            raise ValueError("The measurements are damaged.") from error
        return cls(reference_scores, rounds)


_CORRUPTION_ERRORS = (
    *(TypeError, LookupError, AttributeError, ArithmeticError, EOFError, OSError, MemoryError),
    *(zipfile.BadZipFile, NotImplementedError, UnknownFormatError),
)


def _is_uncompressed(content: bytes) -> bool:
    """Return True if no ZIP entry is compressed, since one could expand to any size."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return all(entry.compress_type == zipfile.ZIP_STORED for entry in archive.infolist())


def _validate_design(design: MeasurementDesign, row_count: int, feature_count: int) -> None:
    """Raise if the stored ``design`` has an index out of range, too many cells, or a set without its subsets."""
    for row_indexes in (design.donors, design.bases):
        _require_valid(row_indexes.ndim == 2 and min(row_indexes.shape) > 1 and len(row_indexes) == len(design.bases))
        _require_valid(row_indexes.min() >= 0 and row_indexes.max() < row_count)
    cell_count = design.donors.shape[1] * design.bases.shape[1] * sum(design.blocks.values())
    _require_valid(cell_count <= MAX_CELLS)
    block_counts: dict[tuple[int, ...], int] = {(): len(design.bases)}
    for columns, block_count in design.blocks.items():
        _require_valid(list(columns) == sorted(set(columns)) and 0 <= columns[0] <= columns[-1] < feature_count)
        _require_valid(all(1 < block_count <= block_counts[u] for u in combinations(columns, len(columns) - 1)))
        block_counts[columns] = block_count


def _require_valid(condition: bool | np.bool_) -> None:
    if not condition:
        raise ValueError("The measurements do not match the surrogate's reference rows and outputs.")
