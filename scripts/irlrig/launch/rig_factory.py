"""Turn `--rig module:factory` into a rig."""

import copy
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import PathFinder
from typing import Any

from bridge.rigs.checked_rig import explain_failure
from rt_core.errors import InputError, IrlrigError, LinkError
from rt_core.signals import Rig


def find_factory(spec: str, document: Mapping[str, Any]) -> Callable[[], Rig]:
    """Import the factory, from the current directory too. Calling the result makes the rig.

    The scenario's tables go to its one required argument, or to an optional `scenario`.
    """
    module_name, _, name = spec.partition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module_name.split("."), name)):
        raise InputError(
            f"--rig is {spec!r}; write module:factory, as in my_rig:make for my_rig.py"
        )
    try:
        with _this_folder_first():
            module = import_module(module_name)
    except IrlrigError:
        raise
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            raise InputError(
                f"--rig: there is no module {module_name}; run from its folder, or install it"
            ) from None
        raise InputError(f"cannot import {module_name}: {explain_failure(error)}") from None
    factory = getattr(module, name, None)
    if not callable(factory):
        raise InputError(f"--rig: {module_name} has no function or class named {name}")
    arguments = _arguments(factory, spec, copy.deepcopy(document))

    def make_rig() -> Rig:
        try:
            return factory(*arguments)
        except IrlrigError:
            raise
        except Exception as error:
            raise LinkError(explain_failure(error)) from error

    return make_rig


@contextmanager
def _this_folder_first() -> Iterator[None]:
    """Inside, a user's `bridge` or `plant_sim` is imported in place of irlrig's own package."""
    hidden = {
        name
        for name in ("bridge", "plant_sim")
        if (theirs := PathFinder.find_spec(name, [os.getcwd()]))
        and theirs.origin not in (None, import_module(name).__file__)
    }

    def unload() -> dict[str, Any]:
        names = [name for name in sys.modules if name.partition(".")[0] in hidden]
        return {name: sys.modules.pop(name) for name in names}

    ours = unload()
    sys.path.insert(0, os.getcwd())
    try:
        yield
    finally:
        unload()
        sys.modules.update(ours)


def _arguments(factory: Callable[..., Any], spec: str, document: object) -> tuple[object, ...]:
    try:
        parameters = list(inspect.signature(factory).parameters.values())
    except ValueError:  # Compiled code may not state its signature.
        return ()
    required = [
        parameter
        for parameter in parameters
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    if len(required) > 1 or any(each.kind is each.KEYWORD_ONLY for each in required):
        raise InputError(f"--rig: {spec} must take no argument, or only the scenario")
    # An optional argument under another name, such as a port, is not meant for the scenario.
    optional = bool(parameters) and parameters[0].name in ("scenario", "document")
    return (document,) if required or optional else ()
