"""Train the models to serve. Run it in a server's environment: `train.py SERVER DIRECTORY`.

Each model's predictions for the rows are written to known.csv, to verify the service against.
"""

import importlib
import json
import sys
from pathlib import Path

import joblib
import lightgbm
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

NUMERIC_COLUMNS = ["a", "b", "count", "nullable"]
MIXED_COLUMNS = [*NUMERIC_COLUMNS, "kind"]
CODED_COLUMNS = [*NUMERIC_COLUMNS, "zip"]
KIND_LEVELS = ["flat", "house", "café"]
"""The order of LightGBM's categories, which is not alphabetical."""


def build_named_pipeline(model, columns):
    """Return a pipeline that requires a frame with these ``columns``."""
    text_columns = [name for name in columns if name not in NUMERIC_COLUMNS]
    one_hot = OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(make_column_transformer((one_hot, text_columns), ("passthrough", NUMERIC_COLUMNS)), model)


def train_models(rows):
    """Return each fitted model and its input rows, by name."""
    regressor, classifier = HistGradientBoostingRegressor, HistGradientBoostingClassifier
    categories = rows[MIXED_COLUMNS].assign(kind=pd.Categorical(rows["kind"], KIND_LEVELS))
    specifications = {
        "mixed": (build_named_pipeline(regressor(), MIXED_COLUMNS), rows[MIXED_COLUMNS], "y"),
        "named": (regressor(), rows[NUMERIC_COLUMNS], "y"),
        "tensor": (regressor(), rows[NUMERIC_COLUMNS].to_numpy(), "y"),
        "zip": (build_named_pipeline(regressor(), CODED_COLUMNS), rows[CODED_COLUMNS], "y"),
        "classifier": (build_named_pipeline(classifier(), MIXED_COLUMNS), rows[MIXED_COLUMNS], "label"),
        "booster": (lightgbm.LGBMRegressor(verbose=-1), rows[NUMERIC_COLUMNS], "y"),
        "categories": (lightgbm.LGBMRegressor(verbose=-1), categories, "y"),
    }
    return {name: (model.fit(x, rows[y]), x) for name, (model, x, y) in specifications.items()}


def compute_known_predictions(models):
    predictions = {name: model.predict(x) for name, (model, x) in models.items()}
    classifier, x = models["classifier"]
    return pd.DataFrame(predictions | {"probabilities": classifier.predict_proba(x)[:, 1]})


def save_for_mlflow(models, directory):
    """Save the pipelines with signatures, and the boosters without."""
    mlflow = importlib.import_module("mlflow")
    for name, source, method in [
        ("zip", "zip", "predict"),
        ("probabilities", "classifier", "predict_proba"),
        ("classifier", "classifier", "predict"),
    ]:
        model, x = models[source]
        mlflow.sklearn.save_model(
            model,
            directory / name,
            signature=mlflow.models.infer_signature(x),
            pyfunc_predict_fn=method,
            serialization_format="cloudpickle",
            pip_requirements=[],
        )
    for name in ("booster", "categories"):
        mlflow.lightgbm.save_model(models[name][0].booster_, directory / name, pip_requirements=[])


def save_for_mlserver(models, directory):
    """Only the pipeline with text codes declares its inputs."""
    for name, (model, _) in models.items():
        (directory / name).mkdir()
        if isinstance(model, lightgbm.LGBMRegressor):
            model.booster_.save_model(directory / name / "model")
            runtime = "mlserver_lightgbm.LightGBMModel"
        else:
            joblib.dump(model, directory / name / "model")
            runtime = "mlserver_sklearn.SKLearnModel"
        settings = {"name": name, "implementation": runtime, "parameters": {"uri": "./model"}}
        if name == "zip":
            text_fields = {"datatype": "BYTES", "parameters": {"content_type": "str"}}
            settings["inputs"] = [{"name": column, "shape": [-1], "datatype": "FP64"} for column in CODED_COLUMNS]
            settings["inputs"][-1] |= text_fields
        (directory / name / "model-settings.json").write_text(json.dumps(settings))


def save_for_kserve(models, directory):
    for name, (model, _) in models.items():
        joblib.dump(getattr(model, "booster_", model), directory / f"{name}.joblib")


SAVERS = {"mlflow": save_for_mlflow, "mlserver": save_for_mlserver, "kserve": save_for_kserve}

if __name__ == "__main__":
    server, directory = sys.argv[1], Path(sys.argv[2])
    rows = pd.read_csv(directory.parent / "rows.csv", dtype={"zip": str}, float_precision="round_trip")
    trained_models = train_models(rows)
    SAVERS[server](trained_models, directory)
    compute_known_predictions(trained_models).to_csv(directory / "known.csv", index=False)
