"""scikit-learn estimators, with their namesakes' parameters and meanings. They need ``sklearn``.

Most also take one of our objects as `algorithm`, whose own settings are parameters too, as in
``algorithm__sampling_factor``. A `random_state` of ``None`` draws fresh entropy, and leaves NumPy's
global state alone.
"""

from randnla.core.extras import needs_extra
from randnla.core.homes import publish_all

with needs_extra("sklearn", "randnla.estimators"):
    from randnla.estimators.decomposition import PCA, TruncatedSVD
    from randnla.estimators.gaussian_process import GaussianProcessRegressor
    from randnla.estimators.incremental import IncrementalPCA
    from randnla.estimators.kernel import KernelRidge, Nystroem
    from randnla.estimators.kernel_pca import KernelPCA
    from randnla.estimators.linear import LinearRegression, Ridge
    from randnla.estimators.ridge_cv import RidgeCV

__all__ = [
    "PCA",
    "GaussianProcessRegressor",
    "IncrementalPCA",
    "KernelPCA",
    "KernelRidge",
    "LinearRegression",
    "Nystroem",
    "Ridge",
    "RidgeCV",
    "TruncatedSVD",
]


publish_all(globals(), __all__)
