"""Writes a file so that a failure leaves the old one whole."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from statsmodels.iolib.openfile import get_file_obj

from dlreg._exceptions import warn

# The folder takes no new file, or the file is itself a mount point, as in a container.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY)


def write(file: Any, pieces: Sequence[bytes]) -> None:
    """Write to a path, atomically if it is or will be a regular file, or to an open file."""
    target = _replaceable_path(file)
    if target is None:
        return _write_through(file, pieces)
    old = None
    with contextlib.suppress(FileNotFoundError):
        old = os.stat(target)
        os.close(os.open(file, os.O_WRONLY))  # A rename would ignore that the file is read-only.
    try:
        _replace(file, target, old, pieces)
    except OSError as error:
        if old is None or error.errno not in _CANNOT_REPLACE:
            if error.filename is not None:  # The user does not know the temporary name.
                raise OSError(error.errno, error.strerror, os.fspath(file)) from None
            raise
        warn(
            f"{os.fspath(file)!r} cannot be replaced in one step ({error.strerror}), so it is "
            "overwritten in place, and a failure would damage it. To be safe, save in a folder "
            "where you may create and rename files."
        )
        _write_through(file, pieces)


def _replaceable_path(file: Any) -> str | None:
    """Follow symbolic links to a regular file, or to none. Give None for anything else."""
    if not isinstance(file, str | os.PathLike) or hasattr(file, "write"):
        return None
    if not isinstance(file, str | Path) and hasattr(file, "open"):  # Such as a path in a cloud.
        return None
    path = os.fsdecode(file)
    with contextlib.suppress(FileNotFoundError):  # A loop of links raises here.
        if not stat.S_ISREG(os.stat(path).st_mode):
            return None
    while True:
        folder = os.path.realpath(os.path.dirname(path))
        # /dev/stdout and its like name a file that is already open.
        if folder == "/dev/fd" or folder.startswith("/proc/") or not os.path.basename(path):
            return None
        path = os.path.join(folder, os.path.basename(path))
        if not os.path.islink(path):
            return path
        path = os.path.join(folder, os.readlink(path))


def _write_through(file: Any, pieces: Sequence[bytes]) -> None:
    # statsmodels opens it, since its loader does: some versions compress a name that ends in .gz.
    with get_file_obj(file, "wb") as stream:
        for piece in pieces:
            # An unbuffered stream may take only a part.
            while (count := stream.write(piece)) and count < len(piece):
                piece = piece[count:]


def _replace(file: Any, target: str, old: os.stat_result | None, pieces: Sequence[bytes]) -> None:
    """Write a new file beside the target, flush it to the disk, and rename it."""
    suffix = ".gz" if os.fsdecode(file).endswith(".gz") else ""
    temporary = os.path.join(os.path.dirname(target), f".dlreg-{secrets.token_hex(8)}{suffix}")
    # Until it has the old file's permissions, no one else may read it.
    mode = 0o666 if old is None else 0o600
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            _write_through(temporary if isinstance(file, str) else Path(temporary), pieces)
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        if old is not None:
            _copy_permissions(target, old, temporary)
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise


def _copy_permissions(source: str, old: os.stat_result, path: str) -> None:
    """Copy the owner, group, access control list and mode, as far as the system allows."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(path, *owner)
    with contextlib.suppress(OSError, AttributeError):
        name = "system.posix_acl_access"
        os.setxattr(path, name, os.getxattr(source, name))
    with contextlib.suppress(OSError):
        os.chmod(path, stat.S_IMODE(old.st_mode))
