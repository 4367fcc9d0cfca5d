"""`SketchedGMRES`, with each cycle ended by a least-squares driver."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import gmres

import randnla as rn
from tests.matrices import distance, gaussian

N = 500
A = sp.diags_array([-1.2, 2.3, -0.8], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
DRIVERS = [rn.SPIR(), rn.SPO1(), rn.DirectLstsq(), rn.NormalLstsq(), rn.SketchAndSolve()]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("lstsq", DRIVERS, ids=lambda driver: type(driver).__name__)
def test_any_driver_will_do(lstsq, dtype):
    X = gaussian((N, 2), dtype)
    fit = rn.SketchedGMRES(lstsq=lstsq, restart=20)(A.astype(dtype), (A @ X).astype(dtype), rng=0)
    assert (fit.converged, fit.x.dtype) == (True, dtype)
    assert distance(fit.x, X) < 300 * np.finfo(dtype).eps


def test_an_accurate_one_gives_the_iterate_of_gmres_and_the_sketch_does_not():
    b = gaussian(N)
    classical = gmres(A, b, rtol=0, restart=12, maxiter=2)[0]
    with rn.literal():
        accurate, sketched = (
            rn.SketchedGMRES(lstsq=lstsq, restart=12)(A, b, tol=0, maxiter=24, rng=0).x
            for lstsq in (rn.SPIR(), None)
        )
    assert distance(accurate, classical) < 1e-12
    assert distance(sketched, classical) > 1e-6
