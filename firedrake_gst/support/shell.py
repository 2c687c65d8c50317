"""PETSc shell objects around functions of arrays."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import Array
from .spaces import Side

Action = Callable[[Array], Array]


class Sizes(NamedTuple):
    """Of a vector that is not a `Side`'s: on this rank, and on all."""

    size: int
    dimension: int
    comm: MPI.Comm


class _Context:
    def __init__(self, forward: Action, backward: Action):
        self._forward, self._backward = forward, backward

    def mult(self, _: PETSc.Object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._forward(given.array_r[None].copy())[0]

    def multTranspose(self, _: PETSc.Object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._backward(given.array_r[None].copy())[0]

    apply, applyTranspose = mult, multTranspose


def shell_matrix(source: Side | Sizes, target: Side | Sizes, forward: Action, backward: Action | None = None) -> PETSc.Mat:
    """Symmetric if there is no `backward`."""
    sizes = (target.size, target.dimension), (source.size, source.dimension)
    matrix = PETSc.Mat().createPython(sizes, _Context(forward, backward or forward), comm=source.comm)
    matrix.setUp()
    if backward is None:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def solve_with(ksp: PETSc.KSP, inverse: Action) -> None:
    """Have a KSP apply a symmetric inverse that we know."""
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(_Context(inverse, inverse))


class Guard:
    """Carries an exception past PETSc, which would print its own traceback and raise its own error instead."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def or_identity(self, action: Action) -> Action:
        """The same square action until any guarded one has raised, and then one that ends an eigensolve quickly."""
        def guarded(block: Array) -> Array:
            if self.error is None:
                with self.catching():
                    return action(block)
            return block
        return guarded

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.error = error

    def __enter__(self) -> Guard:
        return self

    def __exit__(self, *_: object) -> None:
        error, self.error = self.error, None
        if error is not None:
            raise error from error.__cause__
