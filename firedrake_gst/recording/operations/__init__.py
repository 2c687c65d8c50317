"""The hooks of `record`: one file for each kind of operation."""
