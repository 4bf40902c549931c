"""Checked access to one table of a scenario. Each error names the key and the fix."""

import difflib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rt_core.arrays import Array, positive_definite, symmetric
from rt_core.errors import InputError
from rt_core.python_values import native

MAX_VALUE = 1e30


class Table:
    """A mapping such as `[learner]`, which may hold only `keys`."""

    def __init__(self, name: str, values: Any, keys: Sequence[str]) -> None:
        self._prefix = f"{name}." if name else ""
        if not isinstance(values, Mapping):
            raise InputError(f"{name or 'a scenario'} must be a table; write it as [{name}]")
        self._values = values
        for key in values:
            if key not in keys:
                spelled = {known.lower(): known for known in keys}
                close = difflib.get_close_matches(str(key).lower(), spelled, n=1)
                fix = f"did you mean {spelled[close[0]]}?" if close else f"use {', '.join(keys)}"
                raise self.error(key, f"is not a known key; {fix}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, key: str, problem: str) -> InputError:
        """The error that says `problem` of `key`."""
        return InputError(f"{self._prefix}{key} {problem}")

    def raw(self, key: str, default: Any = None) -> Any:
        """The unchecked value; without a default the key is required."""
        if key not in self._values and default is None:
            raise self.error(key, "is missing; add it")
        return self._values.get(key, default)

    def table(self, key: str, keys: Sequence[str]) -> "Table":
        """The table under `key`, empty if absent."""
        return Table(self._prefix + key, self.raw(key, {}), keys)

    def number(
        self,
        key: str,
        default: float | None = None,
        *,
        zero: bool = False,
        low: float = 0.0,
        high: float = MAX_VALUE,
    ) -> float:
        """A finite number in [low, high] that is positive, or also zero if `zero`."""
        if key not in self and default is not None:
            return default
        value = self._array(key)
        if value.size != 1:
            raise self.error(key, "must be one number")
        number = float(value.item())
        if number < 0 or (number == 0 and not zero):
            raise self.error(key, f"is {number:g}; make it {'zero or ' if zero else ''}positive")
        if not low <= number <= high:
            raise self.error(key, f"is {number:g}; keep it between {low:g} and {high:g}")
        return number

    def integer(self, key: str, default: int, low: int = 0, high: int = 2**63 - 1) -> int:
        """A whole number in [low, high]."""
        value = self.raw(key, default)
        whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        if not (whole and low <= value <= high):
            raise self.error(key, f"must be a whole number from {low} to {high}")
        return int(value)

    def flag(self, key: str, default: bool) -> bool:
        """True or false."""
        value = self.raw(key, default)
        if not isinstance(value, bool):
            raise self.error(key, "must be true or false, without quotes")
        return value

    def choice(self, key: str, options: Sequence[str]) -> str:
        """One of `options`; the first is the default."""
        value = self.raw(key, options[0])
        if not isinstance(value, str) or value not in options:
            raise self.error(key, "must be " + " or ".join(f'"{text}"' for text in options))
        return value

    def labels(self, key: str, size: int) -> tuple[str, ...]:
        """`size` strings, or none if absent."""
        if key not in self:
            return ()
        value = self.raw(key)
        if not (
            isinstance(value, list | tuple)
            and len(value) == size
            and all(isinstance(text, str) and len(text) <= 64 for text in value)
        ):
            raise self.error(key, f"must be a list of {size} strings of at most 64 characters")
        return tuple(value)

    def vector(
        self, key: str, size: int, default: float | None = None, *, signed: bool = False
    ) -> Array:
        """`size` numbers, from a list or from one number for all."""
        if key not in self and default is not None:
            return np.full(size, default)
        value = self._array(key)
        if value.ndim == 0:
            value = np.full(size, value)
        if value.size != size or max(value.shape) != size:
            raise self.error(key, f"has {value.size} entries; give one number or a list of {size}")
        if not signed and (value < 0).any():
            raise self.error(key, "has a negative entry; give magnitudes")
        return value.ravel()

    def matrix(self, key: str, rows: int | None = None, columns: int | None = None) -> Array:
        """A matrix, from a list of rows, a flat list (one row or column) or a scalar."""
        value = self._array(key)
        if value.ndim == 1 and rows == value.size and columns in (None, 1):
            value = value[:, None]
        value = np.ascontiguousarray(np.atleast_2d(value))
        wanted = (rows or value.shape[0], columns or value.shape[1])
        if value.shape != wanted:
            raise self.error(
                key,
                f"is {value.shape[0]}x{value.shape[1]}; make it {wanted[0]}x{wanted[1]}, "
                "as a list of rows",
            )
        return value

    def square(self, key: str, size: int) -> Array:
        """A square matrix. A flat list is its diagonal."""
        value = self._array(key)
        if value.ndim < 2 and value.size != size:
            raise self.error(
                key,
                f"is 1x{value.size}; make it {size}x{size}, as a list of rows, "
                f"or give the {size} entries of its diagonal",
            )
        return np.diag(value) if value.shape == (size,) else self.matrix(key, size, size)

    def weight(self, key: str, size: int, *, singular: bool = False) -> Array:
        """A symmetric positive definite weight, or semidefinite if `singular`.

        A flat list is its diagonal.
        """
        value = self.square(key, size)
        scale = np.sqrt(np.abs(np.diag(value)))
        scale[scale == 0] = 1.0
        unit = value / np.outer(scale, scale)
        if np.abs(unit - unit.T).max() > 1e-6:
            raise self.error(key, "is not symmetric; make entry (i, j) equal entry (j, i)")
        value = symmetric(value)
        if not (np.linalg.eigvalsh(unit)[0] > -1e-9 if singular else positive_definite(value)):
            raise self.error(
                key,
                f"has the eigenvalue {np.linalg.eigvalsh(value)[0]:.3g}; make it positive "
                + ("semidefinite" if singular else "definite"),
            )
        return value

    def _array(self, key: str) -> Array:
        value = self.raw(key)
        self._check_numbers(key, value.tolist() if isinstance(value, np.ndarray) else value, 0)
        try:
            return np.array(value, dtype=np.float64)
        except ValueError:
            raise self.error(key, "has rows of different lengths; make them equal") from None

    def _check_numbers(self, key: str, value: Any, depth: int) -> None:
        if isinstance(value, list | tuple | np.ndarray):
            if depth == 2:
                raise self.error(key, "is nested too deeply; write a matrix as a list of rows")
            if len(value) == 0:
                raise self.error(key, "is empty; fill it in or remove the key")
            for item in value:
                self._check_numbers(key, item, depth + 1)
        elif isinstance(value, Mapping):
            raise self.error(key, "has labels; give plain numbers, in the order of the signals")
        elif isinstance(value, complex | np.complexfloating):
            raise self.error(key, f"holds {value!s:.40}; write real numbers")
        elif isinstance(value, bool) or not isinstance(value, int | float | np.number):
            raise self.error(key, f"holds {value!r:.40}; write numbers, without quotes")
        elif not (abs(value) <= MAX_VALUE and math.isfinite(value)):
            raise self.error(key, f"holds {value!s:.40}; write finite numbers up to {MAX_VALUE:g}")


def arguments(**values: Any) -> Table:
    """A function's arguments, to be read as a scenario's keys are. None stands for absent."""
    given = {key: native(value) for key, value in values.items() if value is not None}
    return Table("", given, list(values))
