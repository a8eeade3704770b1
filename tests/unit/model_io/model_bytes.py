"""A helper that explains a model given as an object, a path or a file's bytes."""

from pathlib import Path
from tempfile import TemporaryDirectory

import functree


def explain_model(rows, model, **options):
    with TemporaryDirectory() as directory:
        if isinstance(model, bytes):
            (path := Path(directory, "model")).write_bytes(model)
            model = path
        return functree.explain(rows, model=model, n_jobs=1, **options)
