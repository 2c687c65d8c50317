"""What the options ask of a singular value decomposition, checked before any long work."""
from __future__ import annotations

import numpy as np
from petsctools import OptionsManager
from slepc4py import SLEPc

from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..support.parallel import Array
from ..support.shell import Sizes, shell_matrix, solve_with
from .options import SLEPC_EXTRA_BASIS, configure, eigensolver

DAVIDSON = "gd"
KRYLOV_METHODS = "krylovschur", "lanczos", "arnoldi"
NOT_FOR_DAVIDSON = "eps_krylovschur", "eps_true_residual", "st_"  # options that it refuses or ignores
EXTRA_BASIS = 63  # a product costs far more than a vector, and a restart loses products
LEAST_EXTRA_BASIS = 4  # that Davidson's method needs, with blocks of one
LEAST_PROBE_BASIS = 8
MOST_ITERATIONS = 2**31 - 1
LEAST_CYCLES = 100  # as in SLEPc's default limit on restarts


class Settings:
    def __init__(self, options: OptionsManager, norm: InputNorm, count: int):
        self.options, self.count, self._dimension = options, count, norm.dimension
        self._default_method = DAVIDSON
        with eigensolver(options, norm.comm) as eps:
            self._apply(eps)
            has_room = not 0 < eps.getDimensions()[1] < count + LEAST_EXTRA_BASIS
        if not has_room or any(name.startswith(NOT_FOR_DAVIDSON) and value != "precond"
                               for name, value in options.parameters.items()):
            is_tiny = norm.dimension < count + LEAST_EXTRA_BASIS
            self._default_method = "lapack" if is_tiny and norm.has_inverse else "krylovschur"
        with eigensolver(options, norm.comm) as eps:
            sizes = Sizes(int(norm.free.sum()), norm.dimension, norm.comm)
            eps.setOperators(*(shell_matrix(sizes, sizes, np.copy) for _ in range(2)))
            self._apply(eps)
            self.method, cycles = eps.getType(), eps.getTolerances()[1]
            solve_with(eps.getST().getKSP(), np.copy)
            if self.method == DAVIDSON:
                eps.setGDInitialSize(1)
            eps.setUp()
            self.basis_size, self.tolerance = eps.getDimensions()[1], eps.getTolerances()[0]
            self._is_absolute = eps.getConvergenceTest() == SLEPc.EPS.Conv.ABS
            self._block_size = eps.getGDBlockSize() if self.method == DAVIDSON else 1
            if self.method == DAVIDSON and eps.getExtraction() != SLEPc.EPS.Extraction.RITZ:
                raise GSTError("The largest singular values are found by Ritz extraction. Drop eps_harmonic and its like.")
        # A cycle is as many products as fill the basis.
        self.most_cycles = cycles if cycles > 0 else max(LEAST_CYCLES, 2*norm.dimension//self.basis_size)
        self._has_limit = cycles > 0
        if not norm.has_inverse and self.method not in (DAVIDSON, *KRYLOV_METHODS):
            raise GSTError(f"eps_type {self.method} would have to invert the covariance. Choose one of {DAVIDSON}, "
                           f"{', '.join(KRYLOV_METHODS)}.")

    def allowed(self, values: Array, noise: float) -> Array:
        """The residuals at which these eigenvalues have converged."""
        return self.tolerance*(np.ones_like(values) if self._is_absolute else abs(values)) + noise

    def excesses(self, values: Array, residuals: Array | float, noise: float) -> Array:
        """By what factors these residuals have yet to fall."""
        allowed = self.allowed(values, noise)
        return residuals/np.maximum(allowed, residuals/np.finfo(float).max**0.5)

    def block_size(self, width: int) -> int:
        """For an operator that would like to take `width` vectors through a sweep."""
        if self.method != DAVIDSON or "eps_gd_blocksize" in self.options.parameters:
            return self._block_size
        has_room = self.basis_size >= min(self.count + EXTRA_BASIS, self._dimension)
        return min(width, (self.basis_size - self.count - 2)//2) if has_room else 1

    def configure(self, eps: SLEPc.EPS, count: int, deflated: int, block_size: int, starts: int) -> None:
        """For `count` values beside `deflated` known ones, from `starts` vectors."""
        self._apply(eps, count, deflated)
        products = self.most_cycles*self.basis_size
        if self.method in KRYLOV_METHODS and not self._has_limit:  # a restart renews half of what is not wanted
            eps.setTolerances(max_it=min(4*products//max(1, self.basis_size - self.count), MOST_ITERATIONS))
        if self.method != DAVIDSON:
            return
        size, (_, _, projected_size) = self.basis_size, eps.getDimensions()
        kept, previous = eps.getGDRestart()
        kept = kept or min(max(size//2, count), (projected_size if projected_size > 0 else size) - block_size)
        eps.setGDBlockSize(block_size)
        eps.setGDInitialSize(starts)
        eps.setGDRestart(kept, block_size if previous < 0 else previous)
        # Only so does SLEPc lock all pairs at once. A pair that it locked early would leave its error in the others.
        eps.setGDBOrth(False)
        # It counts an iteration for each block, and one for each pair that converges.
        eps.setTolerances(max_it=min(products//block_size + count, MOST_ITERATIONS))

    def configure_probe(self, eps: SLEPc.EPS, dimension: int) -> None:
        """For the largest value among `dimension` others, one vector at a time."""
        size = min(max(self.basis_size, LEAST_PROBE_BASIS), dimension)
        eps.setType(DAVIDSON)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(1, size)
        eps.setGDInitialSize(1)
        eps.setGDRestart(size//2, 1)
        eps.setTolerances(max_it=min(self.most_cycles*size, MOST_ITERATIONS))

    def _apply(self, eps: SLEPc.EPS, count: int = 0, deflated: int = 0) -> None:
        method = self.options.parameters.get("eps_type", self._default_method)
        if "eps_type" not in self.options.parameters:
            eps.setType(method)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setPurify(False)
        extra = EXTRA_BASIS if method == DAVIDSON else SLEPC_EXTRA_BASIS  # as others test only when the basis is full
        configure(eps, count or self.count, self.count + max(self.count, extra), self._dimension - deflated)
