"""JAX's arrays, on its CPU build. That starts threads, so each test has a process of its own."""

import os
import subprocess
import sys
from importlib.util import find_spec
from textwrap import dedent

import pytest

pytestmark = pytest.mark.skipif(not find_spec("jax"), reason="needs JAX")

PREAMBLE = """
import jax, jax.numpy as jnp, numpy as np, pytest, randnla as rn
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

D = rn.testing.with_spectrum(60, 8, 0.2 ** np.arange(8), rng=0).astype("f4")
s = np.linalg.svdvals(D.astype(float))
"""


def run(script):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", PREAMBLE + dedent(script)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr


@pytest.mark.parametrize("x64", [False, True])
def test_answers_are_accurate_and_on_the_device_of_the_matrix(x64):
    run(f"""
        jax.config.update("jax_enable_x64", {x64})
        A = jax.device_put(D, device := jax.devices()[1])
        fit = rn.svd(rn.on_device(A), 8, rng=0)
        x = rn.LowRankRidge().prepare(rn.on_device(A), mu=1, rng=0)(A[:, 0]).x
        assert all(X.device == device and X.dtype == "float32" for X in (*fit, x))
        np.testing.assert_allclose(fit.s, s, rtol=1e-3)
        np.testing.assert_allclose(D.T @ (D @ x) + x, D.T @ D[:, 0], atol=1e-5)
    """)


def test_every_product_asks_for_the_highest_precision():
    run("""
        A, asked = jnp.asarray(D), []
        exact = type(A).__matmul__

        def product(X, Y):
            asked.append(jax.config.jax_default_matmul_precision)
            return exact(X, Y)

        type(A).__matmul__ = product
        pair = rn.on_device((lambda x: A @ x, lambda y: A.T @ y), shape=A.shape, like=A)
        for view in (rn.on_device(A), pair):
            rn.QBSVD()(view, 2, rng=0)
        assert set(asked) == {"highest"} and jax.config.jax_default_matmul_precision is None
    """)


def test_a_sharded_array_is_refused_by_name_and_works_as_functions():
    run("""
        mesh = Mesh(np.array(jax.devices()), ("x",))
        for spec in (P("x"), P(None, "x")):
            A = jax.device_put(D, NamedSharding(mesh, spec))
            with pytest.raises(TypeError, match="A is sharded"):
                rn.on_device(A)
            products = (lambda X: A @ X), (lambda Y: A.T @ Y)
            pair = rn.on_device(products, shape=A.shape, like=A, takes_blocks=True)
            np.testing.assert_allclose(rn.svd(pair, 2, rng=0).s, s[:2], rtol=1e-3)
        replicated = rn.on_device(jax.device_put(D, NamedSharding(mesh, P())))
        np.testing.assert_allclose(rn.svd(replicated, 2, rng=0).s, s[:2], rtol=1e-3)
        with pytest.raises(TypeError, match="A is being traced"):
            jax.jit(rn.on_device)(D)
    """)
