"""S3 objects and prefixes, accepted wherever a local path is.

``Path`` normalizes ``s3://bucket/key`` to ``s3:/bucket/key``, and URIs are passed around in that
form. Keys are not percent-decoded. obstore is imported on first use because the client does not
depend on it.
"""

import errno
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, cast

from functree_common.errors import InputError
from functree_common.table_formats import check_parent_prefixes

if TYPE_CHECKING:
    from obstore import ObjectMeta
    from obstore.store import S3Store

MAX_FILES = 100_000
"""The maximum number of files under a prefix or in an archive."""
_CONCURRENT_DOWNLOADS = 8
_DIRECTORY_MARKER = re.compile(r"(=[^/]*|_\$folder\$)$")
"""The key of an empty partition directory, or of any directory that Amazon EMR created."""
_ERROR_CODE = "unreadable_reference"
_INVALID_KEY_MESSAGE = "It contains a key that is not a valid path, such as a//b, or a/b beside a file a."

SizeCheck = Callable[[int], None]
"""A callback that receives the number of bytes to download and raises if it exceeds a limit."""


class BucketError(ConnectionError):
    """The S3 server is unreachable or returned an unexpected response."""


def get_s3_uri(path: Any) -> str | None:
    """Return the ``s3://`` URI that ``path`` represents, or None for a local path."""
    is_uri = isinstance(path, Path) and path.parts[:1] == ("s3:",)
    return f"s3://{'/'.join(path.parts[1:])}" if is_uri else None


def connect_s3(url: str) -> S3Store:
    """Return an S3 client for ``url``, configured by the ``AWS_*`` variables.

    A process must not fork after it has used the client.
    """
    from obstore.store import S3Store

    # The default retries block for minutes, and the default timeout aborts large downloads. obstore
    # ignores AWS_ALLOW_HTTP when ``client_options`` is passed.
    allow_http = os.environ.get("AWS_ALLOW_HTTP", "").lower() in ("true", "1")
    return S3Store.from_url(
        url,
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=10)},
        client_options={"timeout": "1h", "read_timeout": "30s", "allow_http": allow_http},
    )


@contextmanager
def fetch_local_copies[Given](
    source: Given, check_size: SizeCheck | None = None, scratch_directory: Path | None = None
) -> Iterator[Given]:
    """Yield ``source``, a path or a tuple of paths, with each S3 URI replaced by a temporary copy.

    Any other value is yielded unchanged.
    """
    paths: Any = source if type(source) is tuple else (source,)
    if not any(map(get_s3_uri, paths)):
        yield source
        return
    with TemporaryDirectory(prefix="functree-", dir=scratch_directory) as directory:
        local_paths = tuple(
            download_path(path, Path(directory), check_size) if get_s3_uri(path) else path for path in paths
        )
        yield cast(Given, local_paths if paths is source else local_paths[0])


def download_path(path: Path, directory: Path, check_size: SizeCheck | None = None) -> Path:
    """Download the object or prefix ``path`` to ``directory``/bucket/key and return that path.

    ``check_size`` is called before any content is downloaded.
    """
    with _open_bucket(path) as (bucket, key):
        root, objects, total_bytes = directory / path.parts[1], [], 0
        for entry in _iter_objects(bucket, key):
            objects.append(entry)
            total_bytes += entry["size"]
            if check_size:
                check_size(total_bytes)
            if len(objects) > MAX_FILES:
                raise InputError(f"{get_s3_uri(path)} has more than {MAX_FILES:,} files.", "too_large")
        if not (objects := _drop_directory_markers(objects)):
            raise FileNotFoundError

        def download_object(entry: ObjectMeta) -> None:
            # obstore rejects keys with an empty, "." or ".." segment, so the path is under
            # ``root``.
            (local_path := root / entry["path"]).parent.mkdir(parents=True, exist_ok=True)
            with local_path.open("wb") as file:
                if entry["size"]:
                    file.writelines(bucket.get(entry["path"], options={"if_match": entry["e_tag"]}))

        with ThreadPoolExecutor(_CONCURRENT_DOWNLOADS) as pool:
            list(pool.map(download_object, objects))
        return root / key


def check_table_uri(path: Path) -> None:
    """Raise if the URI `path` is in a staging directory or a table with a transaction log."""
    with _open_bucket(path) as (bucket, key):
        check_parent_prefixes(key, partial(_list_first_keys, bucket))


def _list_first_keys(bucket: S3Store, prefix: str) -> list[str]:
    """Return the first page of keys under ``prefix``.

    The list is empty if the credentials may not list ``prefix``, or if a key is not a valid path.
    """
    from obstore.exceptions import BaseError

    try:
        return [entry["path"] for entry in next(iter(bucket.list(prefix, chunk_size=1000)), ())]
    except BaseError as error:
        if isinstance(_translate_error(prefix, error), BucketError):
            raise
        return []


def upload_file(file: Path, path: Path) -> None:
    """Upload the local ``file`` to the S3 URI ``path``."""
    with _open_bucket(path) as (bucket, key):
        if not key:
            raise InputError(f"{get_s3_uri(path)} is a bucket. Name a file in it.", _ERROR_CODE)
        bucket.put(key, file)


def _iter_objects(bucket: S3Store, key: str) -> Iterator[ObjectMeta]:
    """Iterate over the object named ``key`` if it exists, otherwise over the objects under it."""
    from obstore.exceptions import PermissionDeniedError

    with suppress(FileNotFoundError, PermissionDeniedError):
        if key and (entry := bucket.head(key))["size"]:
            return iter([entry])
    return chain.from_iterable(bucket.list(key or None))


def _drop_directory_markers(objects: list[ObjectMeta]) -> list[ObjectMeta]:
    """Return ``objects`` without directory markers.

    obstore strips a marker's trailing slash, which makes it look like an empty file.
    """
    parents = {str(parent) for entry in objects for parent in PurePosixPath(entry["path"]).parents}
    markers = parents | set(filter(_DIRECTORY_MARKER.search, (entry["path"] for entry in objects)))
    return [entry for entry in objects if entry["size"] or entry["path"] not in markers]


@contextmanager
def _open_bucket(path: Path) -> Iterator[tuple[S3Store, str]]:
    """Yield the client and key for ``path``, replacing obstore's errors, which quote the endpoint."""
    uri = get_s3_uri(path)
    try:
        from obstore import exceptions as errors
    except ImportError:
        raise InputError(f"To reach {uri} from this process, install obstore.", _ERROR_CODE) from None
    if len(path.parts) < 2 or ".." in path.parts or not str(path).isprintable():
        raise InputError(f"{uri!r} is not like s3://bucket/key.", _ERROR_CODE)
    try:
        yield connect_s3(f"s3://{path.parts[1]}"), "/".join(path.parts[2:])
    except (errors.BaseError, FileNotFoundError) as error:
        raise _translate_error(str(uri), error) from None
    except OSError as error:
        if error.errno not in (errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG):
            raise
        raise InputError(f"{uri}: {_INVALID_KEY_MESSAGE}", _ERROR_CODE) from None


def _translate_error(uri: str, error: Exception) -> Exception:
    """Convert an obstore ``error`` to an ``InputError`` or a ``BucketError``.

    Listing errors have no specific exception type, so the HTTP status is parsed from the message.
    """
    status_match = re.search(r"status code: (\d+)", str(error))
    status = 404 if isinstance(error, FileNotFoundError) else int(status_match[1]) if status_match else None
    if status in (401, 403):
        return InputError(f"{uri}: The bucket rejected the AWS credentials.", _ERROR_CODE)
    if status == 404:
        return InputError(f"{uri}: There is no such file or directory, or it is empty.", _ERROR_CODE)
    if type(error).__name__ == "InvalidPathError":
        return InputError(f"{uri}: {_INVALID_KEY_MESSAGE}", _ERROR_CODE)
    if status == 412:
        return BucketError(f"{uri} changed while it was read. Try again.")
    advice = "Check AWS_REGION, AWS_ENDPOINT_URL and the credentials."
    return BucketError(f"{uri}: The bucket cannot be reached. {advice}")
