"""``prolong``, ``inject`` and ``restrict``: Firedrake applies them, and we supply their transposes."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from ..errors import StepError
from ..solvers.store import Store
from ..support.maps import Map
from ..support.parallel import Array, generator, total
from ..support.spaces import Layout, is_real, owned_values, plain_space, set_owned_values
from ..tape.records import Node, Transfer, layout_of
from ..templates.state import State
from .step import Operation, Step

TRANSPOSE_ERROR = 1e-9  # of the two sides of the adjoint identity, relative to their terms
MASS_SOLVER = {"ksp_type": "cg", "ksp_rtol": 1e-14, "pc_type": "bjacobi", "sub_pc_type": "ilu"}


class TransferOperation(Operation[Transfer]):
    def evaluate(self, state: State) -> Array:
        source, = self.record.inputs
        return _transferred(self.record.name, layout_of(source).space, self.layout.space, state[source])

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        source, = self.record.inputs
        key = self.record.name, layout_of(source), self.layout
        transfer: Map = self.context.shared(key, partial(LevelTransfer, *key))
        return Step(self.record, [(source, transfer)])


def _transferred(name: str, source: fd.FunctionSpace, target: fd.FunctionSpace, values: Array) -> Array:
    given, result = (fd.Function(space.dual() if name == "restrict" else space) for space in (source, target))
    getattr(fd, name)(set_owned_values(given, values), result)
    return owned_values(result)


class LevelTransfer:
    def __init__(self, name: str, source: Layout, target: Layout):
        self._forward = partial(_transferred, name, source.space, target.space)
        self._target = target
        self._backward = [_transpose(name, plain_space(ours), plain_space(theirs))
                          for ours, theirs in zip(source.space, target.space)]
        random = generator(source.comm)
        vector, weights = (random.standard_normal((1, layout.size)) for layout in (source, target))
        ahead, back = weights*self.apply(vector), vector*self.transpose(weights)
        error, size = total(source.comm, [ahead.sum() - back.sum(), abs(ahead).sum()])
        if not abs(error) <= TRANSPOSE_ERROR*size:
            raise StepError(f"{name} has no transpose that we know for these elements and meshes. Use interpolate.")

    def apply(self, block: Array) -> Array:
        return np.array([self._forward(row) for row in block])

    def transpose(self, block: Array) -> Array:
        return np.array([np.concatenate([backward(row[field]) for backward, field
                                         in zip(self._backward, self._target.fields)]) for row in block])


def _transpose(name: str, source: fd.FunctionSpace, target: fd.FunctionSpace) -> Callable[[Array], Array]:
    """For one field."""
    if is_real(source):
        return np.copy
    if name != "inject":
        return partial(_transferred, "restrict" if name == "prolong" else "prolong", target, source)
    if not target.finat_element.is_dg():  # the coarse unknowns are evaluated on the fine Function
        weights = fd.Cofunction(target.dual())
        interpolator = fd.get_interpolator(fd.interpolate(fd.TestFunction(source), weights))

        def interpolated_back(values: Array) -> Array:
            set_owned_values(weights, values)
            return owned_values(interpolator.assemble())
        return interpolated_back
    riesz = fd.RieszMap(target, solver_parameters=MASS_SOLVER, constant_jacobian=True)

    def projected_back(values: Array) -> Array:
        fine = fd.prolong(riesz(set_owned_values(fd.Cofunction(target.dual()), values)), fd.Function(source))
        return owned_values(fd.assemble(fd.inner(fine, fd.TestFunction(source))*fd.dx))
    return projected_back
