import copy
import math
import pickle

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import randnla as rn
from randnla.core.scaling import column_norms, norm
from randnla.core.streams import as_generator
from tests.matrices import gaussian


@given(arrays(float, (5, 3), elements=st.floats(-1e300, 1e300, allow_subnormal=False)))
def test_column_norms_agree_with_hypot_at_any_scale(X):
    np.testing.assert_allclose(column_norms(X), [math.hypot(*x) for x in X.T], rtol=1e-14)


def test_a_generator_advances_and_our_stream_is_not_the_users():
    rng = np.random.default_rng(0)
    assert as_generator(rng).random() != as_generator(rng).random()
    assert as_generator(0).random() == as_generator(0).random() != np.random.default_rng(0).random()


def test_results_are_frozen_tuples_that_survive_pickling():
    result = rn.svd(gaussian((30, 20)), 3)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), attrs.evolve(result)):
        assert isinstance(twin, tuple)
        assert twin[1] is twin.s
        assert (twin.s.tolist(), twin.algorithm) == (result.s.tolist(), result.algorithm)
    with pytest.raises(AttributeError):
        result.error = 0
    assert "U=<30×3 float64>" in repr(result)
    assert len(repr(result)) < 200


def test_a_class_in_place_of_an_instance_gets_a_hint():
    with pytest.raises(TypeError, match=r"did you mean RF1\(\)"):
        rn.QB1(rf=rn.RF1)


@pytest.mark.parametrize(
    "options", [{"mu": -1}, {"mu": np.nan}, {"tol": 0}, {"tol": np.inf}, {"maxiter": -1}]
)
def test_numbers_out_of_range_are_refused(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        rn.lstsq(np.eye(3), np.ones(3), **options)


@pytest.mark.parametrize("A", [None, "text", [["a"]], np.ones((2, 2), "M8[s]")])
def test_what_is_not_numeric_is_refused(A):
    with pytest.raises(TypeError, match="A "):
        rn.as_operator(A)


@pytest.mark.parametrize("dtype", ["f4", "c8", "f8", "c16"])
@pytest.mark.parametrize("shape", [(255, 257), (256, 256), (301, 499)])
def test_the_norm_of_a_large_array_is_summed_in_double_at_any_scale(shape, dtype):
    entry = np.array(1.1 + 0.7j if "c" in dtype else 1.1, dtype)
    for power in (-80, 0, 80) if dtype in ("f4", "c8") else (-700, -520, 0, 700):
        X = np.full(shape, entry * 2.0**power, order="F")
        truth = abs(complex(entry)) * X.size**0.5 * 2.0**power
        assert [norm(X), norm(X.T), norm(X.T.ravel())] == pytest.approx([truth] * 3, 1e-12, 0)
    X[-1, -1] = np.nan
    assert np.isnan(norm(X))
