"""Scoring with a model that was parsed from a file or an object, and is not explained exactly."""

from dataclasses import dataclass

from functree.core.links import apply_inverse_link
from functree.model_io.binding import MatchedModel
from functree.preprocessing.predictions import Scores
from functree.preprocessing.row_encoding import encode_table
from functree.probing.probes import gather_probe_frame
from functree.scoring.scorer import BlackBox
from functree.scoring.signature import ModelSignature
from functree.tables.table import Table


@dataclass(frozen=True)
class ParsedModelScorer:
    """Evaluates the trees and steps of ``matched``, without the library that wrote them."""

    matched: MatchedModel

    def score_table(self, table: Table, signature: ModelSignature | None = None) -> Scores:
        matched = self.matched
        margins = matched.predict_margins(encode_table(matched.model.features, table)[0])
        output_indices = [list(matched.model.trees).index(name) for name in matched.positive_classes]
        values = apply_inverse_link(margins, matched.source.link)[:, output_indices]
        classes = [label or name for name, label in matched.positive_classes.items() if label or values.shape[1] > 1]
        return Scores(values if values.shape[1] > 1 else values[:, 0], classes or None)


def build_parsed_black_box(matched: MatchedModel) -> BlackBox:
    """Return the black box that scores probes of ``matched.table`` with ``matched``."""
    scorer = ParsedModelScorer(matched)
    return BlackBox(lambda sources, _: scorer.score_table(Table(gather_probe_frame(matched.table, sources))), scorer)
