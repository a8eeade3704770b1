"""Metadata of a probe table that its cells do not contain."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.formats import pack_record, unpack_record


@dataclass(frozen=True, eq=False)
class MeasurementDesign:
    """The layout of the probes that measure a surrogate's effects, in independent blocks.

    Block b crosses the reference rows ``donors[b]`` with ``bases[b]``. A set of features is copied
    from each donor into each base in the first ``blocks[features]`` blocks. Every subset of a set
    precedes it and has at least as many blocks.
    """

    donors: Ints
    bases: Ints
    blocks: dict[tuple[int, ...], int]

    def to_dict(self) -> dict[str, Any]:
        blocks = [[list(features), block_count] for features, block_count in self.blocks.items()]
        return {"donors": self.donors.tolist(), "bases": self.bases.tolist(), "blocks": blocks}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        donors, bases = (np.array(record[name], np.intp) for name in ("donors", "bases"))
        return cls(donors, bases, {tuple(features): block_count for features, block_count in record["blocks"]})


@dataclass(frozen=True, eq=False)
class SpliceMetadata:
    """Metadata of a probe table, whose first ``real_rows`` rows are real.

    A spliced row has the group of its source rows. ``omitted`` names the source columns that the
    probes lack. Probes with a ``design`` are not fitted: they measure the stored surrogate
    ``surrogate_id``.
    """

    real_rows: int
    groups: Ints
    one_hot: dict[str, list[str]] = field(default_factory=dict)
    omitted: list[str] = field(default_factory=list)
    weights: Floats | None = None
    weights_name: str | None = None
    group_by: str | None = None
    time_order: str | None = None
    design: MeasurementDesign | None = None
    surrogate_id: str | None = None

    def to_bytes(self) -> bytes:
        record = {
            "real_rows": self.real_rows,
            "one_hot": self.one_hot,
            "omitted": self.omitted,
            "weights": self.weights_name,
            "group_by": self.group_by,
            "time_order": self.time_order,
            "design": self.design and self.design.to_dict(),
            "surrogate_id": self.surrogate_id,
        }
        return pack_record(record, {"groups": self.groups, "weights": self.weights})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        record, arrays = unpack_record(content)
        weights_name, design = record.pop("weights"), record.pop("design", None)
        del record["format_version"]
        return cls(
            **record,
            groups=arrays["groups"],
            weights=arrays.get("weights"),
            weights_name=weights_name,
            design=design and MeasurementDesign.from_dict(design),
        )
