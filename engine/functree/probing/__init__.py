"""Generate rows for a black-box model to score, and measure effects from its predictions."""
