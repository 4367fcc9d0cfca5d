"""The matrices that AnnData itself writes and backs."""

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import randnla as rn
from tests.matrices import distance

anndata = pytest.importorskip("anndata")
pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore::UserWarning")

X = sp.random_array((900, 60), density=0.1, rng=0, dtype=np.float32)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_backed_matrices(tmp_path, form):
    data = anndata.AnnData(X.asformat(form))
    data.write_h5ad(tmp_path / "cells.h5ad", compression="gzip")
    data.write_zarr(tmp_path / "cells.zarr")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    group = zarr.open_group(tmp_path / "cells.zarr", mode="r")["X"]
    truth = np.linalg.eigvalsh(np.cov(X.toarray().T))[::-1][:5]
    for source in (backed.X, group, anndata.io.sparse_dataset(group)):
        fit = rn.pca(source, 5, rng=0)
        assert distance(fit.explained_variance, truth) < 2e-3
        assert fit.passes
        model = rn.estimators.PCA(5, random_state=0).fit(source)
        assert distance(model.explained_variance_, truth) < 1e-5
    backed.file.close()


def test_the_annotated_object_is_refused_and_its_matrix_named():
    data = anndata.AnnData(X.tocsr())
    data.raw = data
    transform = rn.pca(data.X, 2, rng=0).transform
    for value in (data, data[:10], data.raw):
        for door in (
            rn.as_operator,
            rn.chunked,
            rn.KernelMatrix,
            rn.estimators.PCA().fit,
            transform,
        ):
            with pytest.raises(TypeError, match=r"pass its \.X"):
                door(value)
