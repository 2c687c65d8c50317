"""How Functions share their storage."""
from __future__ import annotations

from collections.abc import Hashable

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils import blocks
from pyop2 import op2
from pyop2.types import DataCarrier

from ...support.spaces import FIELDS, Space
from ..records import Path


def space_path(space: Space) -> Path:
    """The indices that lead from the outermost space to this piece of it."""
    if space.parent is None:
        return ()
    return *space_path(space.parent), space.index if space.component is None else space.component


def storage(function: fd.Function) -> tuple[list[DataCarrier], int | None]:
    """The arrays that hold a Function's values, and the component if it is a view of just one."""
    dat = function.dat
    if isinstance(dat, op2.DatView):
        return [dat._parent], function.function_space().component
    return list(dat), None


def address(array: DataCarrier) -> Hashable:
    """The same for arrays that share their memory, as a field on a base mesh and its view on the extruded one do."""
    if not isinstance(array, op2.Dat):
        return id(array)
    whole = values = array._data
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    return id(whole), values.ctypes.data if values.size else 0, values.size


def whole_function(function: fd.Function) -> fd.Function:
    """The Function that this one is a subfunction of, or else itself."""
    while isinstance(function, FIELDS) and function.block_class is blocks.SubfunctionBlock:
        function = function._ad_args[0]
    return function
