"""Import a library that belongs to an optional extra."""

from importlib import import_module
from types import ModuleType

from rt_core.errors import InputError


def require(module: str, extra: str, what: str = "this") -> ModuleType:
    """Import `module` for `what`, or raise the error that gives the line which installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{what} needs {module.partition('.')[0]}, from irlrig's {extra} extra. "
            f'In the irlrig checkout, run: pip install ".[{extra}]"'
        ) from None
