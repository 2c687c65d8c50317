"""Sparse factorisations of PETSc matrices, for many matrices of one pattern and many solves with each."""
