"""NumPy would read JAX's sparse arrays an entry at a time."""

import numpy as np
import pytest

import randnla as rn

sparse = pytest.importorskip("jax.experimental.sparse")


@pytest.mark.parametrize("form", ["BCOO", "BCSR", "CSR", "COO"])
def test_it_is_refused_and_told_what_to_pass(form):
    A = getattr(sparse, form).fromdense(np.eye(4, dtype="f4"))
    for door in (rn.as_operator, rn.chunked, rn.estimators.PCA().fit):
        with pytest.raises(TypeError, match=f"{form}; pass a SciPy sparse matrix"):
            door(A)
