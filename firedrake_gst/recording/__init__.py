"""Watching a model run: `record`, snapshots, and the model as a function."""
