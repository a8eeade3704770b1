"""Loading of a model artifact: a file, an MLflow directory, or an archive that contains either."""

import json
import mmap
import posixpath
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple, cast

import yaml

from functree.core.archives import COMPRESSIONS, JOBLIB_COMPRESSIONS, Members, Unpacker
from functree.core.errors import InputError, LimitError, Notice
from functree.core.names import escape_control_characters, format_list, quote_text
from functree.model_io.fields import Fields
from functree.model_io.file_formats import (
    ONNX_PATTERN,
    ROUNDS_REQUIRE_BOOSTER_MESSAGE,
    OnnxFileError,
    check_parsed_bytes,
    find_parser,
    identify_unsupported_format,
    make_unreadable_error,
    parse_json,
    read_model_file,
)
from functree.model_io.format_versions import parse_version, report_newer_format
from functree.model_io.pickles.bundles import Bundle, NameList, select_feature_names, split_bundle, unpack_bundle
from functree.model_io.pickles.parser import read_pickle
from functree.model_io.pickles.records import (
    Record,
    get_class_name,
    make_unknown_class_error,
    normalize_value,
    report_malformed_records,
)
from functree.model_io.pickles.skops_parser import SCHEMA_FILE, read_skops
from functree.model_io.source_model import make_damaged_error, make_mismatch_error, require_valid
from functree.tables.limits import Limits
from functree_common.files import list_directory_files
from functree_common.s3 import fetch_local_copies

ModelFile = bytes | Path

_PICKLE_PATTERN = re.compile(rb"\x80[\x02-\x05]|\([dl]p|[\]}]q|c[\w.]+\n[\w.]+\n[pq(]")
_JSON_MODEL_PATTERN = re.compile(rb'"(learner|functree-ensemble|ctr_data|features_info)"')
_HIDDEN_FILE_PATTERN = re.compile(r"(^|/)(\.|__MACOSX/)")
_COMPRESSIONS = COMPRESSIONS | JOBLIB_COMPRESSIONS
_HEADER_BYTES, _MAX_MLMODEL_BYTES, _MAX_ARCHIVE_DEPTH = 4096, 2**22, 3
_MIN_UNPACKED_BYTES, _MAX_COMPRESSION_RATIO = 2**21, 1000
_MIN_OPCODES, _OPCODES_PER_BYTE = 100_000, 50
_MIN_DESCRIBED_BYTES, _DESCRIBED_BYTES_PER_BYTE = 2**24, 10_000
"""Limits that scale with the size of the file before unpacking, so a small file costs little."""
_LATEST_TESTED_MLFLOW = [3, 19]
_MLFLOW_PATH_FIELDS = {
    "sklearn": "pickled_model",
    "xgboost": "data",
    "lightgbm": "data",
    "catboost": "data",
    "onnx": "data",
}
"""The `MLmodel` field that holds the path of the model file, by flavor."""


class ModelArtifact(NamedTuple):
    """A parsed model or the record of a fitted object, and the ``columns`` and ``bundle`` saved with it."""

    model: Any
    columns: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    bundle: Bundle = Bundle()

    def list_bundles(self, preprocessors: Sequence[Bundle]) -> list[Bundle]:
        """Return ``preprocessors`` and then the bundle of this artifact, in which ``columns`` are a name list."""
        name_lists = [NameList("columns", self.columns)] if self.columns else self.bundle.name_lists
        return [*preprocessors, self.bundle._replace(name_lists=name_lists)]


Extract = Callable[[Any], ModelArtifact]
"""Selects the content of a parsed pickle."""


def open_model(
    file: ModelFile, rounds: int | None, limits: Limits, scratch_directory: Path | None = None
) -> ModelArtifact:
    """Unpack and parse the model in ``file``, within ``limits``.

    Unpacked files are written under ``scratch_directory``, or else the system's temporary
    directory.
    """
    return _open_artifact(file, rounds, limits, scratch_directory, _extract_model)


def open_preprocessor(step: Any, limits: Limits, scratch_directory: Path | None = None) -> Bundle:
    """Return the transformers in ``step``: a file, a fitted object, or a mapping of those objects."""

    def extract_steps(value: Any) -> ModelArtifact:
        models, bundle = split_bundle(value)
        if unknown := [model for model in models if isinstance(model, Record) and not model.origin.is_known]:
            raise make_unknown_class_error(unknown[0].origin)
        if models or not (bundle.steps or bundle.name_lists):
            content = get_class_name(models[0] if models else value)
            raise make_mismatch_error(f"`preprocessor` holds a {content}, which is not a fitted transformer.")
        for transformer in (item.transformer for item in bundle.steps):
            if type(transformer).__module__.startswith("sklearn."):
                _check_is_fitted(transformer)
        return ModelArtifact(None, bundle=bundle)

    if isinstance(step, Bundle):
        return step
    if not isinstance(step, ModelFile):
        return extract_steps(step).bundle
    with suppress(OnnxFileError):
        if (artifact := _open_artifact(step, None, limits, scratch_directory, extract_steps)).model is None:
            return artifact.bundle
    raise make_mismatch_error("`preprocessor` holds a model file, and not a pickled transformer.")


def _check_is_fitted(transformer: Any) -> None:
    try:
        sys.modules["sklearn.utils.validation"].check_is_fitted(transformer)
    except ValueError:
        raise make_mismatch_error(f"The {get_class_name(transformer)} in `preprocessor` is not fitted.") from None


def _extract_model(value: Any) -> ModelArtifact:
    model, bundle = unpack_bundle(value)
    return ModelArtifact(model, () if bundle.steps else select_feature_names(model, bundle.name_lists), (), bundle)


def _open_artifact(
    file: ModelFile, rounds: int | None, limits: Limits, scratch_directory: Path | None, extract: Extract
) -> ModelArtifact:
    with (
        fetch_local_copies(file, limits.check_model_bytes, scratch_directory) as file,
        TemporaryDirectory(prefix="functree-model-", dir=scratch_directory) as directory,
    ):
        if isinstance(file, bytes) or not (file.is_file() or file.is_dir()):
            content = file if isinstance(file, bytes) else file.read_bytes()
            (file := Path(directory, "model")).write_bytes(content)
        paths = list_directory_files(file).values() if file.is_dir() else [file]
        file_bytes = sum(path.stat().st_size for path in paths if path.is_file())
        return _ArtifactLoader(Path(directory), rounds, limits, file_bytes, extract).load_path(file)


class _ArtifactLoader:
    """Unpacks nested archives and parses the one model in them."""

    def __init__(self, scratch_directory: Path, rounds: int | None, limits: Limits, file_bytes: int, extract: Extract):
        make_error = partial(InputError, code="damaged_model")
        self._unpacker = Unpacker(scratch_directory, self._check_unpacked_bytes, make_error, _COMPRESSIONS)
        self._rounds, self._limits, self._file_bytes, self._extract = rounds, limits, file_bytes, extract

    def load_path(self, path: Path, depth: int = 0, *, use_best_iteration: bool = True) -> ModelArtifact:
        """Load the model at ``path``, which is nested in ``depth`` archives or directories.

        With ``use_best_iteration``, an XGBoost file is read up to its `best_iteration`.
        """
        require_valid(depth <= _MAX_ARCHIVE_DEPTH, "it is nested in too many archives or directories")
        members = list_directory_files(path) if path.is_dir() else self._unpacker.unpack(path)
        if isinstance(members, Path):
            return self._load_file(members, use_best_iteration=use_best_iteration)
        if SCHEMA_FILE in members and b'"__class__"' in _read_header(members[SCHEMA_FILE]):
            with self._guard_object_parsing():
                schema, files = parse_json(_read_content(members[SCHEMA_FILE])), members
                return self._extract_artifact(read_skops(schema, lambda member_name: files[member_name].read_bytes()))
        members = {name: file for name, file in members.items() if not _HIDDEN_FILE_PATTERN.search(name)}
        if mlmodel_names := [name for name in members if posixpath.basename(name) == "MLmodel"]:
            original_names = [name for name in mlmodel_names if not name.endswith("metadata/MLmodel")]
            name, columns, is_booster = _read_mlmodel(_get_single_name(original_names or mlmodel_names), members)
            artifact = self.load_path(members[name], depth + 1, use_best_iteration=not is_booster)
            return artifact._replace(columns=columns or artifact.columns)
        names = [name for name, file in members.items() if len(members) == 1 or _is_model_candidate(file)]
        # A file in an unsupported format is loaded for the error that names its format.
        names = names or [name for name, file in members.items() if identify_unsupported_format(_read_header(file))][:1]
        artifact = self.load_path(members[_get_single_name(names)], depth + 1, use_best_iteration=use_best_iteration)
        if scripts := [name for name in members if name.endswith(".py")]:
            message = (
                f"The artifact includes {format_list(scripts)}, which is not executed. If that code preprocesses the "
                "model's input, pass the preprocessed rows."
            )
            return artifact._replace(notices=(*artifact.notices, Notice("code_not_run", message)))
        return artifact

    def _check_unpacked_bytes(self, byte_count: int) -> None:
        self._limits.check_model_bytes(byte_count)
        if byte_count > _MIN_UNPACKED_BYTES + _MAX_COMPRESSION_RATIO * self._file_bytes:
            raise LimitError(
                f"The model file unpacks to more than {_MAX_COMPRESSION_RATIO:,} times its size. Send it uncompressed."
            )

    def _load_file(self, path: Path, *, use_best_iteration: bool) -> ModelArtifact:
        """Parse the unpacked file at ``path`` as a model file or a pickle."""
        if find_parser(header := _read_header(path)):
            source = read_model_file(_read_content(path), self._rounds, use_best_iteration=use_best_iteration)
            return ModelArtifact(source)
        if ONNX_PATTERN.match(header):
            raise OnnxFileError(_read_content(path))
        if not _PICKLE_PATTERN.match(header):
            # Raises an error that names the format.
            return ModelArtifact(read_model_file(header))
        max_opcodes = _MIN_OPCODES + _OPCODES_PER_BYTE * self._file_bytes
        with path.open("rb") as file, self._guard_object_parsing():
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                value = read_pickle(cast(IO[bytes], content), max_opcodes)
            return self._extract_artifact(value)

    @contextmanager
    def _guard_object_parsing(self) -> Iterator[None]:
        """Reject `model_rounds`, and report errors in the block as a damaged model file."""
        if self._rounds is not None:
            raise make_mismatch_error(
                f"{ROUNDS_REQUIRE_BOOSTER_MESSAGE} A saved object uses the same rounds as its `predict`."
            )
        with report_malformed_records():
            yield

    def _extract_artifact(self, value: Any) -> ModelArtifact:
        """Return the model and the feature names in the parsed pickle or skops ``value``."""
        max_bytes = _MIN_DESCRIBED_BYTES + _DESCRIBED_BYTES_PER_BYTE * self._file_bytes
        max_bytes = min(max_bytes, 2 * self._limits.max_model_bytes)
        return self._extract(normalize_value(value, max_bytes))


def _read_header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)


def _read_content(path: Path) -> bytes:
    """Return the bytes at ``path``, after checking the file size against the parse limit."""
    check_parsed_bytes(path.stat().st_size)
    return path.read_bytes()


def _is_model_candidate(path: Path) -> bool:
    """Return whether the file at ``path`` starts like a model file, a pickle or an archive."""
    if (parse := find_parser(header := _read_header(path))) is parse_json:
        return bool(_JSON_MODEL_PATTERN.search(header))
    is_archive = any(re.match(magic, header) for magic in (b"PK\x03\x04", *_COMPRESSIONS))
    return bool(parse or is_archive or _PICKLE_PATTERN.match(header) or ONNX_PATTERN.match(header))


def _get_single_name(names: list[str]) -> str:
    """Return the only item of ``names``. Raise if there is no model file or more than one."""
    if len(names) > 1:
        message = (
            f"There is more than one model or saved object, in {format_list(names)}. Send one. If the others are "
            "transformers, pass them in `preprocessor`."
        )
        raise InputError(message, "unreadable_model")
    if not names:
        raise make_unreadable_error("No file in the directory or archive is a model.")
    return names[0]


def _read_mlmodel(name: str, members: Members) -> tuple[str, tuple[str, ...], bool]:
    """Return the model's path, the signature's columns, and whether MLflow serves a `Booster`.

    The YAML file ``members[name]`` is parsed with `BaseLoader`, which constructs no objects.
    """
    require_valid(members[name].stat().st_size <= _MAX_MLMODEL_BYTES, "its `MLmodel` is too long")
    try:
        root = Fields(yaml.load(members[name].read_bytes(), yaml.BaseLoader), "MLmodel")
    except yaml.YAMLError, RecursionError, ValueError, OverflowError:
        raise make_damaged_error("its `MLmodel` is not YAML") from None
    version = root.get_string("mlflow_version", "")[:20]
    is_newer = parse_version(version) > _LATEST_TESTED_MLFLOW
    with report_newer_format(f"MLflow {escape_control_characters(version)}", is_newer):
        model_path = posixpath.normpath(posixpath.join(posixpath.dirname(name), _get_model_path(root)))
    require_valid(model_path in members, f"its `MLmodel` names {quote_text(model_path)}, which does not exist")
    flavor = root.get_object("flavors").get_object("xgboost", {})
    is_booster = flavor.get_string("model_class", "Booster").endswith("Booster")
    columns: tuple[str, ...] = ()
    # The signature is absent or describes a tensor.
    with suppress(ValueError, RecursionError):
        inputs = json.loads(root.get_object("signature").get_string("inputs"))
        columns = tuple(column.get_string("name") for column in Fields({"all": inputs}, "").get_objects("all"))
    return model_path, columns, is_booster


def _get_model_path(root: Fields) -> str:
    """Return the path of the model's file, relative to the `MLmodel` that ``root`` holds."""
    flavors = root.get_object("flavors")
    if (flavor := next((name for name in _MLFLOW_PATH_FIELDS if name in flavors), None)) is None:
        raise InputError(
            f"The MLflow model has the flavor {format_list(map(str, root.get_raw('flavors')))}, "
            f"and only {format_list(_MLFLOW_PATH_FIELDS)} are read as data. Serve it, and explain "
            "it as a live model.",
            "unreadable_model",
        )
    return flavors.get_object(flavor).get_string(_MLFLOW_PATH_FIELDS[flavor])
