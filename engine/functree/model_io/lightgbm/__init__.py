"""Reader of LightGBM text models."""
