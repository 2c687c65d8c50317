"""Results as trees of plain values, which JSON can hold, with the arrays and Functions set aside."""
from __future__ import annotations

import inspect
from typing import Any, ClassVar

import firedrake as fd
import numpy as np

from ..errors import GSTError
from ..support.parallel import Array

Tree = Any  # what json takes and gives


class Saved:
    """Can be kept in a file, because each parameter of its constructor is an attribute of the same name.

    The file has the name of the class and of the parameters. So these never change, and a new parameter has a default.
    """

    classes: ClassVar[dict[str, type[Saved]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.partition(".")[0] == __name__.partition(".")[0]:  # a user's subclass is saved as its base
            Saved.classes[cls.__name__] = cls

    def _contents(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in parameters(saved_class(self))}

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Saved:
        return cls(**contents)


def saved_class(value: Saved) -> type[Saved]:
    return next(kind for kind in type(value).__mro__ if Saved.classes.get(kind.__name__) is kind)


def parameters(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def to_tree(value: object, arrays: list[Array], functions: list[fd.Function]) -> Tree:
    """Arrays and Functions are added to the lists, and the tree has their places there."""
    def branch(item: object) -> Tree:
        return to_tree(item, arrays, functions)

    match value:
        case np.generic():
            return branch(value.item())
        case None | bool() | int() | float() | str():
            return value
        case complex():
            return {"complex": [value.real, value.imag]}
        case np.ndarray():
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case fd.Function():
            functions.append(value)
            return {"function": len(functions) - 1}
        case Saved():
            return {"class": saved_class(value).__name__,
                    "contents": {name: branch(item) for name, item in value._contents().items()}}
        case list():
            return list(map(branch, value))
        case tuple():
            return {"tuple": list(map(branch, value))}
        case dict():
            return {"dict": {name: branch(item) for name, item in value.items()}}
    raise GSTError(f"This result holds a {type(value).__name__}, which cannot be saved. Save it as it was returned.")


def from_tree(tree: Tree, arrays: list[Array], functions: list[fd.Function]) -> Any:
    def branch(item: Tree) -> Any:
        return from_tree(item, arrays, functions)

    match tree:
        case {"complex": [real, imaginary]}:
            return complex(real, imaginary)
        case {"array": index}:
            return arrays[index]
        case {"function": index}:
            return functions[index]
        case {"class": name, "contents": contents}:
            if name not in Saved.classes:
                raise GSTError(f"The file holds a {name}, from a newer firedrake_gst. Upgrade firedrake_gst.")
            return Saved.classes[name]._from_contents({name: branch(item) for name, item in contents.items()})
        case {"tuple": items}:
            return tuple(map(branch, items))
        case {"dict": items}:
            return {name: branch(item) for name, item in items.items()}
        case list():
            return list(map(branch, tree))
    return tree
