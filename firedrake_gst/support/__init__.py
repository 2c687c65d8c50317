"""Helpers that all folders share: arrays, spaces, matrices, MPI, files and progress."""
