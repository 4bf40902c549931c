"""An FMU's zip file: its limits, and unpacking it."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rt_core.errors import InputError

DESCRIPTION = "modelDescription.xml"
MAX_BYTES = 2 << 30  # Unpacked.
MAX_DESCRIPTION_BYTES = 64 << 20
MAX_FILES = 50_000


@contextmanager
def unpack(path: Path) -> Iterator[Path]:
    """A temporary folder with the FMU's files, named as the FMU is, in plain ASCII.

    FMI 2 passes the folder as a URI, and many FMUs do not decode its escapes.
    """
    if not path.is_file():
        raise InputError(f"plant.fmu is {path}, but there is no such file")
    # Windows will not delete a library that is loaded.
    with tempfile.TemporaryDirectory(prefix="irlrig-fmu-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch, re.sub(r"[^\w.-]", "_", path.name, flags=re.ASCII))
        try:
            with zipfile.ZipFile(path) as archive:
                _check_sizes(archive, path, shutil.disk_usage(scratch).free)
                archive.extractall(folder)
        except InputError:
            raise
        except Exception as error:  # zipfile and zlib have many errors for bad bytes.
            raise InputError(f"{path} is damaged, or cannot be unpacked: {error}") from None
        yield folder


def _check_sizes(archive: zipfile.ZipFile, path: Path, free_bytes: int) -> None:
    """The stated sizes are enough, since `zipfile` reads no further than they say."""
    members = archive.infolist()
    if DESCRIPTION not in archive.namelist():
        raise InputError(f"{path} is not an FMU: it has no {DESCRIPTION} at its top level")
    if len(members) > MAX_FILES:
        raise InputError(f"{path} holds {len(members):,} files; the limit is {MAX_FILES:,}")
    sizes = sum(member.file_size for member in members), archive.getinfo(DESCRIPTION).file_size
    for what, size, limit, bound in (
        (path, sizes[0], MAX_BYTES, "the limit is"),
        (path, sizes[0], free_bytes, "the folder for temporary files has room for"),
        (f"the {DESCRIPTION} of {path}", sizes[1], MAX_DESCRIPTION_BYTES, "the limit is"),
    ):
        if size > limit:
            raise InputError(f"{what} unpacks to {size >> 20:,} MiB; {bound} {limit >> 20:,} MiB")
