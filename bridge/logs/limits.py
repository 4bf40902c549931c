"""What a reader may take from a file, and how it says that it cannot."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from bridge.files.extras import require
from rt_core.errors import InputError

MAX_LOADED_BYTES = 2**30  # Of what is held whole, after unpacking.
MAX_RECORD_VALUES = 2**25  # Of records and messages, whose values are held as Python objects.
MAX_SIGNALS = 10_000
MAX_DEPTH = 12
MAX_MATRIX_ENTRIES, MAX_MODEL_BYTES = 4096, 2**24  # Of a design model's matrix, and its struct.
# A streamed file may unpack to this much, plus this many times its size. Logs pack 3 to 30 times.
UNPACKED_FREELY, MAX_PACKING = 2**26, 200


def too_large(name: str, what: str) -> InputError:
    """The error for more than MAX_LOADED_BYTES."""
    return InputError(
        f"{name}: {what} is past the limit of {MAX_LOADED_BYTES >> 30} GiB unpacked; "
        "save fewer signals, or use CSV or Parquet, which are streamed"
    )


def library(module: str, what: str, extra: str = "logs") -> ModuleType:
    """Import the reader of `what`, or raise the error that gives the line which installs it."""
    return require(module, extra, what)


@contextmanager
def reading(name: str, kind: str, fix: str = "save or copy it again") -> Iterator[None]:
    """Inside, a library's failure to read the file becomes one InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception:  # On a damaged file, these libraries raise errors of almost any type.
        raise InputError(f"{name} is damaged, or not {kind}; {fix}") from None
