"""How every kernel is compiled: at import, for one signature, cached where possible."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import from_dtype, njit
from numba.core import caching, serialize
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # Of `record_types`: in a kernel the record itself, and outside an array of one.


def part(function: Function) -> Function:
    """A function that only kernels call. It is compiled, and later loaded, with them."""
    compiled: Any = njit(error_model="numpy")(function)
    if isinstance(compiled, Dispatcher):  # It is not under NUMBA_DISABLE_JIT.
        with contextlib.suppress(RuntimeError, OSError):  # No folder for it is writable.
            compiled._cache = _CheckedCache(function)  # type: ignore[attr-defined]
    return cast(Function, compiled)


def kernel(signature: str | Signature) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile now and for `signature` alone, so that nothing compiles inside the loop."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = part(function)
        if isinstance(compiled, Dispatcher):
            compiled.compile(signature)
            compiled.disable_compile()
        return compiled

    return decorate


def record_types(*groups: tuple[Any, ...]) -> tuple[np.dtype, Any]:
    """From groups of (names, type, *shape): a dtype, and numba's type of an array of it.

    Each argument of a kernel costs more than a small plant's arithmetic. So the kernels of a tick
    take one record, with room for the largest rig.
    """
    fields = [(name, kind, (*shape,)) for names, kind, *shape in groups for name in names.split()]
    dtype = np.dtype(fields, align=True)
    return dtype, from_dtype(dtype)[::1]


def fill(record: Record, **values: Any) -> None:
    """Set fields of an array of one record, each from its first entry on."""
    for name, value in values.items():
        record[name][0, ...][tuple(slice(size) for size in np.shape(value))] = value


def _stamps(function: Any) -> list[Any]:
    """The file stamps of all the kernels that `function` calls, directly or not."""
    named = map(function.__globals__.get, function.__code__.co_names)
    callees: list[Any] = [callee for callee in named if isinstance(callee, Dispatcher)]
    return [(getattr(c._cache, "stamp", None), *_stamps(c.py_func)) for c in callees]


class _CheckedEntries(caching.CompileResultCacheImpl):
    """Entries with a checksum: numba would run damaged machine code, or abort on it."""

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(cres))
        return zlib.crc32(data), data

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(target_context, pickle.loads(data))


class _CheckedCache(caching.FunctionCache):
    """What cannot be read is compiled again, and what cannot be stored is done without."""

    _impl_class: Any = _CheckedEntries

    @property
    def stamp(self) -> Any:
        return self._impl.locator.get_source_stamp()

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba by itself would miss an edit to a callee in another file."""
        key = super()._index_key(sig, codegen)
        return key, *_stamps(self._py_func)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
