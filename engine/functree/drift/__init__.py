"""Attribution of the change in a model's mean prediction between two tables."""
