"""The PETSc options of a model's solver, read as PETSc reads them."""
from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

DEFAULT_KSP_RTOL, DEFAULT_SNES_RTOL = 1e-5, 1e-8  # PETSc's
LEAST_RTOL = 1e-12  # what can be asked for once an absolute tolerance no longer ends the iteration
SYMMETRIC_METHODS = ("cg", "minres", "cr", "symmlq")
# These print or raise, and change no result.
REPORTING = re.compile(r"(^|_)(ksp|snes|pc|linesearch)_(monitor|view|converged_reason|converged_rate|error_if_not)")


@dataclass(eq=False)
class SolverOptions:
    parameters: Mapping[str, object]

    def number(self, name: str, default: float) -> float:
        """PETSc also takes words, such as "default", and negative numbers for its own choice."""
        try:
            value = float(str(self.parameters[name]))
        except (KeyError, ValueError):
            return default
        return value if value >= 0 else default

    @cached_property
    def is_matrix_free(self) -> bool:
        return self.parameters.get("mat_type") == "matfree"

    @cached_property
    def factorises(self) -> bool:
        """Whether the model factorises a whole matrix, so that we may. This does not make its solve exact."""
        return self.parameters.get("pc_type") in ("lu", "cholesky") and not self.is_matrix_free

    @cached_property
    def is_one_linear_solve(self) -> bool:
        return self.parameters.get("snes_type") == "ksponly"

    @cached_property
    def tests_its_residual(self) -> bool:
        """Whether it iterates until the true residual is small, which makes good any inexact inner solve."""
        return (not self.is_one_linear_solve and self.parameters.get("snes_convergence_test") != "skip"
                and str(self.parameters.get("snes_norm_schedule", "always")).lower() in ("always", "default"))

    @property
    def method(self) -> str:
        return str(self.parameters.get("ksp_type", "gmres"))

    @cached_property
    def tolerance(self) -> float:
        """The relative tolerance at which the model stops."""
        if not self.is_one_linear_solve:
            return max(self.number("snes_rtol", DEFAULT_SNES_RTOL), self.number("snes_stol", 0))
        if self.method != "preonly":
            return self.number("ksp_rtol", DEFAULT_KSP_RTOL)
        return max((self.number(f"{prefix}ksp_rtol", DEFAULT_KSP_RTOL) for prefix in self._krylov_prefixes if prefix),
                   default=0.0)

    def quiet(self) -> dict[str, object]:
        return {name: value for name, value in self.parameters.items() if not REPORTING.search(name)}

    def relative(self) -> dict[str, object]:
        """Without absolute tolerances, which suit only right-hand sides of the model's own size."""
        options = self.quiet()
        for name in [name for name in options if name.endswith(("ksp_atol", "snes_atol"))]:
            del options[name]
            if self.number(relative := name.removesuffix("atol") + "rtol", 1) < LEAST_RTOL:
                options[relative] = LEAST_RTOL
        return options

    def linear(self, tolerance: float | None = None) -> dict[str, object]:
        """For one linear solve. With a `tolerance`, every Krylov method in it goes on to that."""
        options = {name: value for name, value in self.relative().items()
                   if not name.startswith(("snes_", "npc_", "fas_"))}
        if tolerance is not None:
            options |= {f"{prefix}ksp_rtol": tolerance for prefix in ("", *self._krylov_prefixes)}
        return options | {"snes_type": "ksponly"}

    def robust(self) -> SolverOptions:
        """With GMRES for inner methods that need symmetry. It has the same limit, and does not break down on the way
        if the operator is not quite symmetric, or a declared mode not quite null.
        """
        names = [f"{prefix}ksp_type" for prefix in self._krylov_prefixes if prefix]
        changes = {name: "gmres" for name in names if self.parameters.get(name) in SYMMETRIC_METHODS}
        return SolverOptions({**self.parameters, **changes}) if changes else self

    @cached_property
    def _krylov_prefixes(self) -> list[str]:
        """Of the Krylov methods that the options name, but for smoothers, which take a fixed number of sweeps."""
        prefixes = {name[:-len("ksp_type")] for name in self.parameters if name.endswith(("ksp_type", "ksp_rtol"))}
        return sorted(prefix for prefix in prefixes
                      if self.parameters.get(f"{prefix}ksp_type") != "preonly" and "mg_levels" not in prefix)
