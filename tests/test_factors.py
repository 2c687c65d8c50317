"""Our factorisation against numpy's."""
import numpy as np
import pytest
from firedrake import COMM_WORLD

from firedrake_gst.solvers.lu import seams
from firedrake_gst.solvers.lu.factoriser import Factoriser, SingularMatrix
from firedrake_gst.solvers.lu.substructure import SubstructureFactor
from firedrake_gst.support.matrices import from_local_rows


def distributed(dense):
    rows = np.array_split(np.arange(len(dense)), COMM_WORLD.size)[COMM_WORLD.rank]
    return from_local_rows(COMM_WORLD, dense[rows], (len(rows), len(dense))), rows


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("size, density, diagonal", [(2, 1, 3), (40, 0.1, 3), (300, 0.01, 3), (250, 1, 0), (120, 0.02, 0)])
@pytest.mark.parametrize("largest_dense_seam", [0, 1000])
def test_random_matrices(monkeypatch, largest_dense_seam, size, density, diagonal):
    monkeypatch.setattr(seams, "LARGEST_DENSE_SEAM", largest_dense_seam)
    random = np.random.default_rng(size)
    pattern = (random.uniform(size=(size, size)) < density) | np.roll(np.eye(size, dtype=bool), 1, axis=0)
    factoriser, given = Factoriser({}), random.standard_normal((11, size))
    for _ in range(2):
        dense = pattern*random.uniform(0.5, 1.5, (size, size)) + diagonal*np.eye(size)
        matrix, rows = distributed(dense)
        factor = factoriser(matrix)
        assert isinstance(factor, SubstructureFactor) or size == 2 or not diagonal  # and no package in its place
        for solve, operator in (factor.apply, dense), (factor.transpose, dense.T):
            assert solve(given[:, rows]) == pytest.approx(np.linalg.solve(operator, given.T).T[:, rows], rel=1e-7, abs=1e-8)


@pytest.mark.parallel([1, 2, 3])
def test_singular_matrix():
    with pytest.raises(SingularMatrix):
        Factoriser({})(distributed(np.ones((6, 6)))[0])
