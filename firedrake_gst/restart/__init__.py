"""Restart files, which keep the sweeps of a run so that a job that was killed goes on from them."""
