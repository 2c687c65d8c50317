"""How much error a solver's tolerance excuses."""
TIGHTEST = 1e-5  # a relative error below this is never refused
LOOSEST = 3e-2  # the largest relative error that a tolerance excuses
TOLERANCE_MARGIN = 100  # by how much an error may exceed the tolerance, which is on a residual


def excused_error(tolerance: float) -> float:
    return min(max(TOLERANCE_MARGIN*tolerance, TIGHTEST), LOOSEST)
