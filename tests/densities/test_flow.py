import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxabc._densities import flow


@jax.jit
def round_trip(network, context, noise):
    conditional = network.given(context)
    point = conditional.from_noise(noise)
    jacobian = jax.jacfwd(lambda x: conditional.to_noise(x)[0])(point)
    return *conditional.to_noise(point), jacobian


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([1, 3]))
def test_a_flow_inverts_and_knows_its_determinant(seed, d):
    rng = np.random.default_rng(seed)
    with jax.enable_x64():
        blank = flow.initial(rng, 5, d, np.dtype(float))
        network = jax.tree.map(lambda x: x + 0.05 * rng.normal(size=x.shape), blank)
        noise = 2 * rng.normal(size=d)
        back, log_determinant, jacobian = round_trip(network, rng.normal(size=5), noise)
    np.testing.assert_allclose(back, noise, atol=1e-6)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(jacobian)[1], atol=1e-6)
