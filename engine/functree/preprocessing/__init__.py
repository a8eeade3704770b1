"""Convert a table to the arrays that are fitted: features, outcomes and weights."""
