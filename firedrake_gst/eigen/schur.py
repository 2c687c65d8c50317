"""The dominant eigenvalues of an operator that is not symmetric, with every copy of a multiple one."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager
from slepc4py import SLEPc

from ..errors import GSTError
from ..support.matrices import vector
from ..support.parallel import Array, length
from ..support.sampling import Samples
from ..support.shell import Action, Guard, shell_matrix
from ..support.spaces import Side
from .options import configure, eigensolver
from .resume import Kind, Replay, SolveLog, split_converged
from .rows import Images, as_complex, beside, on_pairs, products

TOLERANCE = 1e-10  # the default of eps_tol, which is tight as eigenvalues can be ill-conditioned
ATTEMPTS = 4  # of a solve, from different vectors
LAPACK_FAILED = 76  # PETSc's code for an external library; its message is lost under some error handlers
INDEPENDENT = 0.25  # the rows of a complex subspace have a Gram matrix with eigenvalues 0, 1 or 2


class Eigensolves:
    """Makes the SLEPc solvers for the rows of a side, or for pairs of them, and refuses bad options at once."""

    def __init__(self, side: Side, options: OptionsManager, count: int, extra_basis: int, is_complex: bool = False):
        self.comm, self.is_complex, self.parts = side.comm, is_complex, 2 if is_complex else 1
        self.side = Side(side.spaces*self.parts, side.names*self.parts, is_list=True)
        self._options, self._extra_basis = options, extra_basis
        with self.solver(np.copy, min(count*self.parts, self.side.dimension), self.side.dimension) as eps:
            self.tolerance: float = eps.getTolerances()[0]

    @contextmanager
    def solver(self, operator: Action, count: int, dimension: int) -> Iterator[SLEPc.EPS]:
        """For `count` eigenvalues of an operator that acts in a subspace of this dimension."""
        with Guard() as guard, eigensolver(self._options, self.comm) as eps:
            eps.setOperators(shell_matrix(self.side, self.side, guard.or_identity(operator), np.copy))
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setTolerances(TOLERANCE)
            configure(eps, count, max(2*count, count + self._extra_basis), dimension)
            if eps.getWhichEigenpairs() != SLEPc.EPS.Which.LARGEST_MAGNITUDE:
                raise GSTError("The solver options choose another part of the spectrum than the multipliers of largest "
                               "modulus. Drop eps_largest_real; for the modes near a growth rate, pass target=.")
            # A sweep that has failed must not look like convergence.
            eps.setStoppingTest(lambda eps, cycles, most, converged, wanted: _reason(
                guard.error is None and converged >= wanted, guard.error is not None or cycles >= most))
            if eps.getTwoSided():
                raise GSTError("The adjoint modes have solves of their own. Drop eps_two_sided from the solver options.")
            yield eps


class InvariantSubspace:
    """Grows by one SLEPc solve at a time, each beside what is known.

    PETSc is real, so a complex operator is solved as a real one on pairs, which also has the conjugate eigenvalues.
    """

    def __init__(self, operator: Action, solves: Eigensolves, samples: Samples, log: SolveLog | None = None):
        self._operator = on_pairs(operator) if solves.is_complex else operator
        self._solves, self._samples, self._log, self._comm = solves, samples, log, solves.comm
        self._known = Images.none(solves.side.size)
        self.values, self.vectors = np.empty(0, complex), np.empty((0, samples.side.size), complex)
        self.newest = np.inf  # the largest modulus that the last solve found
        self._finished = 0

    def grow(self, count: int, is_enough: Callable[[], bool]) -> bool:
        """To at least `count` eigenvalues, by descending modulus. False if a solve did not converge.

        One Krylov sequence sees one copy of each eigenvalue, so `is_enough` should wait for a solve with nothing large.
        """
        while len(self._known) < self._solves.side.dimension and (len(self.values) < count or not is_enough()):
            old = len(self._known)
            has_converged = self._extend(self._solves.parts*max(1, count - len(self.values)))
            if len(self._known) > old:
                self._find_eigenpairs(old)
            if not has_converged or len(self._known) == old:
                return False
        return True

    def _extend(self, count: int) -> bool:
        log, old = self._log, len(self._known)
        self._finished += 1
        if log and self._finished <= len(log.found):
            self._add(log.found[self._finished - 1])
            return True
        replay = None
        if log and len(log.basis):
            converged, rest = split_converged(self._comm, log.basis.orthonormal_beside(self._comm, self._known),
                                              self._known, self._solves.tolerance)
            self._add(converged)
            replay = Replay(self._comm, rest, self._known.vectors) if len(rest) else None
        missing = min(old + count, self._solves.side.dimension) - len(self._known)
        has_converged = missing <= 0 or self._solve(missing, replay, self._known[old:])
        if log and has_converged:
            log.append(Kind.FOUND, self._known[old:])
        return has_converged

    def _add(self, found: Images) -> None:
        self._known += found.orthonormal_beside(self._comm, self._known)

    def _solve(self, count: int, replay: Replay | None, locked: Images) -> bool:
        comm, known, dimension = self._comm, self._known.vectors, self._solves.side.dimension - len(self._known)
        if count == dimension:  # there is nothing to choose
            found, has_converged = [self._random_row(index) for index in range(count)], True
        else:
            for attempt in range(ATTEMPTS):
                solve = Solve(comm, self._operator, known, self._log, None if attempt else replay, locked)
                with self._solves.solver(solve.deflated, count, dimension) as eps:
                    outcome = solve.run(eps, replay.start if replay and not attempt else self._random_row(attempt))
                    found, has_converged = outcome or [], outcome is not None and eps.getConvergedReason() > 0
                if outcome is not None:
                    break
        basis = known
        for row in found:
            rest = beside(comm, row[None], basis)
            if (size := length(comm, rest)) > TOLERANCE:
                basis = np.concatenate([basis, rest/size])
        if len(basis) > len(known):
            self._add(Images(basis[len(known):], self._operator(basis[len(known):])))
        return has_converged

    def _random_row(self, index: int) -> Array:
        first = 2*(len(self._known) + index)
        return np.concatenate([self._samples.noise(first + part) for part in range(self._solves.parts)])

    def _find_eigenpairs(self, old: int) -> None:
        """Of the known subspace, whose rows from `old` on are new."""
        comm, basis = self._comm, self._known
        self.newest = comm.bcast(abs(np.linalg.eigvals(basis[old:].projection(comm))).max())
        if self._solves.is_complex:
            basis = Images(as_complex(basis.vectors), as_complex(basis.images))
            sizes, axes = comm.bcast(np.linalg.eigh(products(comm, basis.vectors.conj(), basis.vectors)))
            basis = basis.combined((axes[:, sizes > INDEPENDENT]/np.sqrt(sizes[sizes > INDEPENDENT])).T)
        values, weights = comm.bcast(np.linalg.eig(basis.projection(comm)))
        order = np.lexsort((-values.imag, -abs(values)))
        self.values, self.vectors = values[order].astype(complex), weights.T[order].astype(complex) @ basis.vectors


class Solve:
    """One solve beside the orthonormal rows `known`. `locked` is what it had found before it was resumed."""

    def __init__(self, comm: MPI.Comm, operator: Action, known: Array, log: SolveLog | None, replay: Replay | None,
                 locked: Images):
        self._comm, self._operator, self._known, self._log, self._replay = comm, operator, known, log, replay
        self._locked, self._deflates_input = locked, False
        self._unlogged: Images | None = locked  # SLEPc's basis, until the log has it
        self._schur_vectors: list[Array] = []

    def run(self, eps: SLEPc.EPS, start: Array) -> list[Array] | None:
        """Rows that span the invariant subspace which has converged, or None if another start is needed."""
        is_krylov_schur = eps.getType() == SLEPc.EPS.Type.KRYLOVSCHUR and eps.getBalance()[0] == SLEPc.EPS.Balance.NONE
        if is_krylov_schur:
            eps.setMonitor(self._after_cycle)
        if not is_krylov_schur or eps.getTrueResidual():  # then not every product is with a vector of the basis
            self._log = None
        # These cannot work beside a deflation space, and the deflated operator is enough for nonzero eigenvalues.
        self._deflates_input = eps.getType() == SLEPc.EPS.Type.SUBSPACE or eps.getTrueResidual()
        if len(self._known) and not self._deflates_input:
            eps.setDeflationSpace([vector(self._comm, row) for row in self._known])
        eps.setInitialSpace(vector(self._comm, start))
        if not try_solving(eps):
            return None
        return self._schur_vectors if is_krylov_schur else _eigenvector_parts(eps)

    def deflated(self, block: Array) -> Array:
        """SLEPc is given this operator, so that the residuals which its viewers compute are the true ones."""
        if self._deflates_input:
            block = beside(self._comm, block, self._known)
        answer = self._replay.answer(block[0]) if self._replay else None
        if answer is None:
            log, self._log = self._log, None  # what SLEPc does after a sweep has failed must not be logged
            made = Images(block, self._operator(block))
            self._log, self._replay = log, None
            if self._log:
                self._log.append(*((Kind.PRODUCT, made) if self._unlogged is None else (Kind.BASIS, self._unlogged + made)))
                self._unlogged = None
        else:
            assert self._unlogged is not None
            made = Images(block, answer[None])
            self._unlogged += made
        return beside(self._comm, made.images, self._known)

    def _after_cycle(self, eps: SLEPc.EPS, _: int, converged: int, *estimates: object) -> None:
        reason = eps.getConvergedReason()
        if reason:  # taken now, as a viewer would turn them into eigenvectors
            self._schur_vectors = _columns(eps.getBV(), converged)
            self._log = None
        if self._log:
            basis = self._log.basis if self._unlogged is None else self._unlogged
            kept = np.array(_columns(eps.getBV(), eps.getDS().getDimensions()[0]))
            self._log.append(Kind.BASIS, self._locked + basis.combined(products(self._comm, kept, basis.vectors)))
        self._replay = self._unlogged = None


def _reason(has_converged: bool, must_stop: bool) -> int:
    reasons = SLEPc.EPS.ConvergedReason
    return reasons.CONVERGED_TOL if has_converged else reasons.DIVERGED_ITS if must_stop else reasons.CONVERGED_ITERATING


def try_solving(eps: SLEPc.EPS) -> bool:
    """False if LAPACK could not reorder the Schur form, as happens by chance among the copies of a multiple value."""
    try:
        eps.solve()
    except (PETSc.Error, SystemError) as error:  # slepc4py may wrap it
        if LAPACK_FAILED not in (getattr(cause, "ierr", None) for cause in (error, error.__cause__)):
            raise
        return False
    return True


def _columns(basis: SLEPc.BV, count: int) -> list[Array]:
    columns = []
    for index in range(count):
        column = basis.getColumn(index)
        columns.append(column.array_r.copy())
        basis.restoreColumn(index, column)
    return columns


def _eigenvector_parts(eps: SLEPc.EPS) -> list[Array]:
    real, imaginary = eps.getOperators()[0].createVecs()
    return [(imaginary if eps.getEigenpair(index, real, imaginary).imag < 0 else real).array_r.copy()
            for index in range(eps.getConverged())]
