"""Write a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rt_core.errors import InputError


@contextmanager
def whole_file(path: Path, *, replace: bool = False) -> Iterator[BinaryIO]:
    """A stream that becomes `path` when the block ends without an error.

    Unless `replace` is set, an existing `path` raises InputError.
    """
    if not replace:
        refuse_existing(path)
    partial = path.with_name(f".irlrig-{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            # Exclusive creation settles a race, and unlike a hard link it works on FAT.
            path.touch(exist_ok=False)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def refuse_existing(path: Path) -> None:
    """Raise InputError if writing `path` would overwrite something."""
    if os.path.lexists(path):
        raise InputError(f"{path} already exists; remove it, or name another file with --out")
