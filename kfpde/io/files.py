"""Opening a user's files: clear refusals, and writes that replace a file in one step."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from kfpde.errors import CapacityError, ProblemError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise ProblemError(f"Give the file's path as a string or a pathlib.Path, not {path!r:.60}.")
    return Path(path)


@contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    try:
        if not path.exists():
            raise ProblemError(f"There is no file {path.absolute()}. Check the name and folder.")
        _require_ordinary(path)
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise ProblemError(
            f"Cannot read {path}: {error.strerror}. Check its permissions, and close any program "
            "that holds it."
        ) from error


@contextmanager
def replacing(path: Path, together: ExitStack | None = None) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once it is whole and on the disk.

    With `together`, it waits for that stack to close, so that no file of a set is replaced until
    all are written.
    """
    with ExitStack() as alone:
        target, draft = (together or alone).enter_context(_drafting(path))
        with open(draft, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())


@contextmanager
def _drafting(path: Path) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".kfpde-{os.urandom(8).hex()}.part")
    try:
        if not target.parent.is_dir():
            raise ProblemError(f"Cannot write {path}: create the folder {target.parent} first.")
        if target.exists():
            _require_ordinary(target)
            if not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, "it is read-only")
        yield target, draft
        os.replace(draft, target)
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise CapacityError(f"Cannot write {path}: the disk is full. Free space.") from error
        raise ProblemError(
            f"Cannot write {path}: {error.strerror}. Choose another path, or close any program "
            "that holds it."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _require_ordinary(path: Path) -> None:
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "a device or a pipe"
        raise ProblemError(f"{path} is {kind}. Give the path of an ordinary file.")
