"""Is the recording the model that ran? Tangent and adjoint agree with each other even when it is not."""
