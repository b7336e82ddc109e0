"""Retry transient storage failures, and explain the permanent ones without showing credentials."""

from __future__ import annotations

import errno
import gc
import io
import os
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from fabdask._errors import DiskFullError, InputError, StorageError
from fabdask._shared_state import SharedChange
from fabdask._store.credentials import Withheld, redact

T = TypeVar("T")

RETRY_PAUSES = (0.2, 1.0, 3.0, 10.0)
FULL_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
TRANSIENT_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_LONGEST_PAUSE = 60
_PERMANENT_ERRORS = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_PERMANENT_CODES = (errno.EROFS, errno.ENAMETOOLONG, errno.EINVAL, errno.EXDEV)
_STALE_CREDENTIALS = re.compile(
    r"\((ExpiredToken|InvalidToken|TokenRefreshRequired)\)"  # S3's codes, as botocore shows them.
    r"|\(400\) when calling the Head"  # S3 answers an expired token with 400, and an answer to HEAD gives no reason.
    r"|^(TokenRetrieval|CredentialRetrieval|SSOTokenLoad|UnauthorizedSSOToken|Refresh)Error:|^LoginRefreshRequired:"
    r"|credentials are still expired|(?s:^HttpError: .*, 401$)",
    re.MULTILINE,
)


def disk_full(where: object) -> DiskFullError:
    """Return the error for a write to `where` that ran out of space."""
    return DiskFullError(
        f"The disk or quota that holds {where} is full. Free some space and run the same command again: "
        "finished work is kept."
    )


def retrying(action: Callable[[], T], where: object) -> T:
    """Run `action`, and retry it after growing pauses while it fails with a transient error."""
    failures = 0
    while True:
        try:
            return action()
        except Exception as error:
            outcome = pause_or_error(error, where, failures)
        if isinstance(outcome, Exception):
            raise outcome  # Out here it is not chained to the original, which may show credentials.
        time.sleep(outcome)
        failures += 1


def pause_or_error(error: Exception, where: object, failures: int) -> float | Exception:
    """Return the seconds to wait before another try, or else the error to raise."""
    if isinstance(error, DiskFullError | StorageError):
        return error
    if getattr(error, "errno", None) in FULL_CODES:
        return disk_full(where)
    # The packages for object stores are optional, so their errors are known by their names and words.
    told, cause = f"{type(error).__name__}: {error}\n{error.__cause__}", redact(str(error)).rstrip(".")
    if re.search(r"\b(InvalidObjectState|BlobArchived)\b", told):
        return InputError(
            f"{where} is in archival storage, such as S3 Glacier, and cannot be read from there. Restore it first "
            "(on S3, with aws s3api restore-object), and run the same command again when that has finished."
        )
    if isinstance(error, TypeError) and (unknown := re.search(r"unexpected keyword argument '(\w+)'", str(error))):
        return InputError(
            f"{unknown[1]!r} is not a storage option for {where}. Check its spelling in storage_options, against "
            "the documentation of the fsspec package for this kind of URL."
        )
    if isinstance(error, KeyError) and "in the archive" in str(error):  # This is how zipfile says "not found".
        return FileNotFoundError(errno.ENOENT, "no such file in the archive", str(where))
    is_refused = isinstance(error, PermissionError) or told.startswith("OSError: Forbidden: ")  # gcsfs says it so.
    is_stale = _STALE_CREDENTIALS.search(told)
    has_no_credentials = told.startswith(("NoCredentialsError", "PartialCredentialsError"))
    is_hidden = getattr(where, "is_web", False) and not _is_transient(error)  # It may answer 404 to a stranger.
    lacks_access = is_refused or is_stale or has_no_credentials or is_hidden
    if lacks_access and isinstance(getattr(where, "options", None), Withheld):
        return InputError(
            f"{where} needs credentials, and those of a result or of modules are not kept in a pickle. Set them in the "
            "environment, or open it again with storage_options, as in fabdask.open_result(url, storage_options=...)."
        )
    if is_stale:  # As a PermissionError or an InputError, this could be taken for an absent or a faulty file.
        return StorageError(
            f"The credentials for {where} seem to have expired, or are not valid ({cause}). Renew them, for this "
            "command and for every worker, and run the same command again: finished work is kept."
        )
    if is_refused and not getattr(error, "filename", None):  # Object stores do not name the file.
        return PermissionError(errno.EACCES, cause, str(where))
    if re.match(r"ValueError: (Bad Request: |Bucket is requester pays)", told):  # From gcsfs, and no sign of damage.
        return InputError(f"The server refuses the request for {where}: {cause}. Check the URL and storage_options.")
    if has_no_credentials:
        return InputError(
            f"There are no credentials for {where}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or "
            "AWS_PROFILE, for this command and for every worker."
        )
    if not _is_transient(error):
        return error
    if failures >= len(RETRY_PAUSES):
        return StorageError(
            f"Cannot read or write {where}, even after several tries: {cause or type(error).__name__}. "
            "Run the same command again when the storage is back: finished work is kept."
        )
    return max(RETRY_PAUSES[failures], min(getattr(error, "retry_after", 0), _LONGEST_PAUSE))


def _is_transient(error: Exception) -> bool:
    if isinstance(error, OSError):
        return not isinstance(error, _PERMANENT_ERRORS) and error.errno not in _PERMANENT_CODES
    # The HTTP clients under s3fs and gcsfs report lost connections with classes of their own.
    names = {kind.__name__ for kind in type(error).__mro__}
    if "HttpError" in names:  # gcsfs raises this for most statuses.
        return str(getattr(error, "code", "")) in map(str, TRANSIENT_STATUSES)
    return bool(names & {"ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"})


def _pause_collection() -> Callable[[], None]:
    was_on = gc.isenabled()
    gc.disable()
    return gc.enable if was_on else lambda: None


_without_garbage_collection = SharedChange(_pause_collection)
"""h5py holds its lock while it waits for fsspec's thread. If that thread then freed an object of h5py's, it would
wait for the lock, and both would wait for ever."""


class RetryingFile(io.RawIOBase):
    """A remote file whose reads are retried after transient failures."""

    def __init__(self, file: Any, file_system: Any, where: object) -> None:
        self._file, self._where = file, where
        self._file_system = file_system  # The file system of an archive closes it when it is garbage collected.
        self.lacks_length: bool = getattr(file, "lacks_length", False)
        """Whether a web server sends the file without saying how long it is."""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    @_without_garbage_collection
    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return retrying(lambda: self._file.seek(offset, whence), self._where)

    @_without_garbage_collection
    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()

        def read() -> int:
            self._file.seek(start)
            return self._file.readinto(buffer)

        return retrying(read, self._where)

    def close(self) -> None:
        self._file.close()
        super().close()
