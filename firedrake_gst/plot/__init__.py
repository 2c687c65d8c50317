"""Pictures with matplotlib, which is imported only when one is drawn.

Every helper takes the axes to draw on, or makes its own, and returns them. Under MPI, call them on all ranks.
"""
from .canvas import save
from .curves import gain, growth, lyapunov, multipliers, nonlinear, spectrum
from .pictures import fields, triplet

__all__ = ["fields", "gain", "growth", "lyapunov", "multipliers", "nonlinear", "save", "spectrum", "triplet"]
