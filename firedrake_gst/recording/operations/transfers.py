"""Transfers between the levels of a mesh hierarchy."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ...support.spaces import FIELDS, Field
from ...tape.records import Transfer
from ..recorder import recording_hook, run_as_record

PARAMETERS = {"prolong": ("coarse", "fine"), "inject": ("fine", "coarse"), "restrict": ("fine_dual", "coarse_dual")}


def _transfer(name: str, original: Callable[..., Field], *args: Field, **kwargs: Field) -> Field:
    given = dict(zip(PARAMETERS[name], args)) | kwargs
    source, target = (given.get(parameter) for parameter in PARAMETERS[name])
    action = partial(original, *args, **kwargs)
    if not (isinstance(source, FIELDS) and isinstance(target, FIELDS)):
        return action()
    return run_as_record(Transfer(target=target, reads=[source], name=name), action)


HOOKS = [recording_hook(f"firedrake.mg.interface:{name}", " ".join(parameters), partial(_transfer, name))
         for name, parameters in PARAMETERS.items()]
