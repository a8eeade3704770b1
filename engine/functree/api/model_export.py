"""``functree.export_model``."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from functree.model_io.export_format import serialize_export
from functree.model_io.fitted_objects import find_opaque_steps
from functree.model_io.loader import load_model_object
from functree.schemas.requests import ExplainRequest
from functree.tables.sources import TableSource
from functree_common.files import replace_file
from functree_common.frames import Frame, normalize_data


def export_model(model: Any, X: Frame, path: str | os.PathLike[str]) -> None:
    """Write a tree ensemble or a linear model, with its pipeline, to a data-only file that ``explain(model=...)``
    accepts.

    The file holds the trees or coefficients and the levels of categorical columns, but no rows.

    Parameters
    ----------
    model : object
        A fitted tree ensemble or linear model, or a pipeline that ends in one.
    X : DataFrame or ndarray
        Rows in the form that ``model`` accepts. The export is verified against the model's
        predictions for them.
    path : str or path-like
        The output file.

    Raises
    ------
    InputError
        If ``model`` cannot be read exactly. The message states the reason.

    Examples
    --------
    >>> functree.export_model(model, rows, "model.json")
    """
    matched_model, _ = load_model_object(model, X, TableSource(normalize_data(X)).read(), ExplainRequest(one_hot={}))
    source = replace(
        matched_model.source,
        opaque_steps=tuple(() if matched_model.source.function_trees else find_opaque_steps(model)),
    )
    content = serialize_export(source, matched_model, has_names=not isinstance(X, np.ndarray))
    replace_file(Path(path), content)
