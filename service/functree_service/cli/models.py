"""The models that command-line flags name: files, Python objects and live models."""

import sys
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from functree import InputError
from functree.backend.analyses import Analysis, attach_model
from functree.schemas.base import validate_fields
from functree_common.fields import Json
from functree_common.predictions import get_predict_function
from functree_service.cli.flags import parse_mapping
from functree_workers.schemas.model_endpoint import ModelEndpoint
from functree_workers.settings import Settings


def attach_flag_model(analysis: Analysis, flags: Json) -> Analysis:
    """Return ``analysis`` with the model that the ``SavedModelFlags`` in ``flags`` name, if any."""
    if not flags:
        return analysis
    if ("model" in flags) == ("predict" in flags):
        raise InputError("Give either --model or --predict. --preprocessor needs one of them.")
    model_name, preprocessor = flags.get("model", ""), list(map(Path, flags.get("preprocessor", ())))
    if "://" not in model_name.removeprefix("s3://"):
        model = Path(model_name) if model_name else import_model(flags["predict"])
        return attach_model(analysis, model, preprocessor=preprocessor, limits=Settings.load().limits)
    if preprocessor or not model_name.startswith("{"):
        raise InputError('Give a live model as --model \'{"url": ..., "protocol": ...}\', without --preprocessor.')
    from functree_workers.outbound.endpoint_scorer import EndpointScorer

    endpoint = validate_fields(ModelEndpoint, parse_mapping("--model", [model_name]))
    settings = build_endpoint_settings(endpoint)
    return attach_model(analysis, scorer=EndpointScorer(endpoint, endpoint.get_secret_headers(), lambda: settings))


def list_model_paths(*flag_groups: Json) -> list[Path]:
    """Return the files that ``flag_groups`` name, which --out must not overwrite."""
    names = [name for flags in flag_groups for name in (flags.get("model", ""), *flags.get("preprocessor", ()))]
    return [Path(name) for name in names if name and not name.startswith("{")]


def build_endpoint_settings(endpoint: ModelEndpoint) -> Settings:
    """Return settings that allow ``endpoint``. An allow-list protects a service, and a local user may call any URL."""
    allowed_url = endpoint.url.partition("?")[0].removesuffix("/infer")
    return Settings.load().model_copy(update={"allowed_urls": (allowed_url,)})


def import_model(name: str) -> Any:
    """Import the function or fitted model ``name``, also searching the working directory."""
    sys.path.append(str(Path.cwd()))
    try:
        get_predict_function(model := resolve_name(name))
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"--predict {name}: {error}. Give it as module:name.") from error
    return model
