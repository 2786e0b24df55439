"""Write files so that a crash never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlib.errors import ModelError


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` on success."""
    target = Path(path)
    scratch = target.parent / f".{target.stem}.{uuid.uuid4().hex}{target.suffix}"
    try:
        scratch.touch()
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise ModelError(
            f"Cannot write {target}: {error.strerror or error}. "
            "Choose a file in a folder that exists and that you may write to."
        ) from None
    finally:
        if scratch.exists():
            scratch.unlink()
