"""Singular values with no tape: central differences of the model itself, then a dense SVD in the L2 norms.

For a few hundred input unknowns at most. In the folder above, ``python -m cases.oracle NAME ...`` computes the named
entries of expected.json afresh, or without names those that it lacks.
"""
import json
import sys
from pathlib import Path

import numpy as np
import scipy.linalg
from firedrake import Constant, TestFunction, TrialFunction, assemble, dx, inner

TABLE = Path(__file__).with_name("expected.json")


def listed(end):
    return end if isinstance(end, list) else [end]


def values(end):
    """The whole vector of a Function or a list of them, on every rank."""
    parts = []
    for f in listed(end):
        with f.dat.vec_ro as v:
            parts += f.comm.allgather(v.array_r.copy())
    return np.concatenate(parts)


def with_values(end, point):
    copies = [f.copy(deepcopy=True) for f in listed(end)]
    for f in copies:
        with f.dat.vec_wo as v:
            v.array[:], point = point[slice(*v.getOwnershipRange())], point[v.getSize():]
    return copies if isinstance(end, list) else copies[0]


def dense(form):
    matrix = assemble(form, mat_type="aij").petscmat
    rows = matrix.getValues(range(*matrix.getOwnershipRange()), range(matrix.getSize()[1]))
    return np.concatenate(matrix.comm.tompi4py().allgather(rows))


def mass(V):
    if V.ufl_element().family() == "Real":
        return np.array([[assemble(Constant(1.0)*dx(V.mesh()))]])
    if any(part.ufl_element().family() == "Real" for part in V):
        return scipy.linalg.block_diag(*(mass(part.collapse()) for part in V))
    return dense(inner(TrialFunction(V), TestFunction(V))*dx)


def masses(end):
    return scipy.linalg.block_diag(*(mass(f.function_space()) for f in listed(end)))


def jacobian(ic, run, h=1e-5):
    base = values(ic)

    def at(point):
        return values(run(with_values(ic, point)))
    return np.column_stack([(at(base + h*e) - at(base - h*e))/(2*h) for e in np.eye(len(base))])


def singular_values(L, X_in, X_out, allowed=None):
    """The columns of `allowed` span the perturbations."""
    if allowed is not None:
        L, X_in = L @ allowed, allowed.T @ X_in @ allowed
    levels, axes = np.linalg.eigh(X_out)
    root = (axes*np.sqrt(np.maximum(levels, 0))).T
    return np.linalg.svd(root @ L @ np.linalg.inv(np.linalg.cholesky(X_in).T), compute_uv=False)


def expected(case, count=5):
    ic, run = case()
    sigma = singular_values(jacobian(ic, run), masses(ic), masses(run(ic)))
    return [float(f"{s:.8g}") for s in sigma[:count] if s > 1e-6*sigma[0]]


if __name__ == "__main__":
    from . import kinds, models, pitfalls, watched
    table = json.loads(TABLE.read_text())
    for case in (models.RIGHT_ANSWER + models.RIGHT_ANSWER_OR_REFUSAL + kinds.ALL + pitfalls.RIGHT_ANSWER
                 + watched.RIGHT_ANSWER):
        if case.__name__ in sys.argv[1:] or not (sys.argv[1:] or case.__name__ in table):
            table[case.__name__] = expected(case)
            TABLE.write_text("{\n" + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in table.items()) + "\n}\n")
