"""Generalised stability theory for Firedrake models: which perturbations grow most, and by how much."""
from . import plot
from .analysis.growth import growth_curve
from .analysis.gst import GSTSolver, compute_gst
from .analysis.lyapunov import lyapunov_spectrum
from .analysis.modes import compute_modes
from .analysis.nonlinear import nonlinear_optimal
from .analysis.perturbed import perturbed_growth
from .analysis.resolvent import compute_resolvent
from .analysis.stochastic import stochastic_optimals
from .analysis.verification import verify
from .errors import GSTConvergenceError, GSTError, GSTWarning
from .propagator import Propagator
from .recording.session import record, snapshot
from .results.triplets import GSTResult, load_gst

__all__ = [
    "GSTConvergenceError",
    "GSTError",
    "GSTResult",
    "GSTSolver",
    "GSTWarning",
    "Propagator",
    "compute_gst",
    "compute_modes",
    "compute_resolvent",
    "growth_curve",
    "load_gst",
    "lyapunov_spectrum",
    "nonlinear_optimal",
    "perturbed_growth",
    "plot",
    "record",
    "snapshot",
    "stochastic_optimals",
    "verify",
]
