"""Solving with ``z - L`` for a propagator L of one step: the heart of forced response, and of modes near a target."""
