"""Inverses of a Jacobian, and the store that keeps them within a memory budget."""
