"""SLEPc eigensolvers, set up from the user's options."""
from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager
from slepc4py import SLEPc

from ..engines.memory import naming_lack_of_memory
from ..errors import GSTError

LARGEST = SLEPc.EPS.Which.LARGEST_MAGNITUDE, SLEPc.EPS.Which.LARGEST_REAL
SLEPC_EXTRA_BASIS = 15  # what SLEPc adds to the number of wanted values by default


def options_manager(parameters: Mapping[str, object] | None, prefix: str | None, default_prefix: str,
                    defaults: Mapping[str, object] | None = None) -> OptionsManager:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise GSTError(f"solver_parameters must be a dict of PETSc options such as {{'eps_tol': 1e-6}}, not a "
                       f"{type(parameters).__name__}.")
    if prefix is not None and not isinstance(prefix, str):
        raise GSTError(f"options_prefix must be a string, not {prefix!r}.")
    return OptionsManager({**(defaults or {}), **(parameters or {})}, prefix, default_prefix=default_prefix)


@contextmanager
def refusing_options(library: str) -> Iterator[None]:
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        original = error if isinstance(error, PETSc.Error) else error.__cause__  # as slepc4py may wrap it
        if not isinstance(original, PETSc.Error):
            raise
        reason = str(original).strip().splitlines()[-1].split("] ", 1)[-1]
        raise GSTError(f"{library} refused the solver options: {reason} Correct or drop them in solver_parameters, or "
                       "on the command line.") from None


@contextmanager
def eigensolver(options: OptionsManager, comm: MPI.Comm) -> Iterator[SLEPc.EPS]:
    """A new EPS. Set its defaults, and then call `configure`."""
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix(options.options_prefix)
    try:
        with options.inserted_options(), refusing_options("SLEPc"), naming_lack_of_memory():
            yield eps
    finally:
        eps.destroy()


def configure(eps: SLEPc.EPS, count: int, basis_size: int, dimension: int) -> None:
    """Apply the user's options over the defaults. `count` pairs are wanted, whatever ``eps_nev`` says."""
    problem, given = eps.getProblemType(), PETSc.Options(eps.getOptionsPrefix())
    eps.setDimensions(count)
    eps.setFromOptions()
    if not eps.getWhichEigenpairs():
        eps.setWhichEigenpairs(LARGEST[eps.getType() == "lobpcg"])
    if eps.getType() == "lanczos" and "eps_lanczos_reorthog" not in given:
        eps.setLanczosReorthogType(SLEPc.EPS.LanczosReorthogType.FULL)  # SLEPc has no default
    _, given_size, projected_size = eps.getDimensions()
    if eps.getTolerances()[1] > 0:  # a limit on restarts means as much work as it does in any SLEPc program
        basis_size = max(2*count, count + SLEPC_EXTRA_BASIS)
    if given_size > 0 or projected_size <= 0:
        basis_size = min(given_size if given_size > 0 else basis_size, dimension)
        if basis_size <= count < dimension:
            raise GSTError(f"eps_ncv must be above the {count} values that are wanted, but is {basis_size}. Raise it.")
        eps.setDimensions(count, basis_size, projected_size)
    else:
        eps.setDimensions(count, PETSc.DETERMINE, projected_size)
    eps.setProblemType(problem)
    if (eps.getWhichEigenpairs() not in LARGEST or eps.getST().getType() not in (None, "shift", "precond")
            or not eps.getRG().isTrivial() or "eps_threshold_absolute" in given or "eps_threshold_relative" in given):
        raise GSTError("Only the largest values of a propagator can be found, and it cannot be inverted. Drop the options "
                       "that choose another part of the spectrum (eps_smallest_*, eps_target, eps_interval, "
                       "eps_threshold_*, rg_type, st_type).")
