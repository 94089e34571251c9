"""Batches for each back end, and the memory that they take."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc
from jaxabc._abc.engine.options import settle
from jaxabc._abc.running import pieces
from jaxabc._model.observed import Observed
from jaxabc._model.traced import TracedModel
from tests.models import HYBRID, KEY, Y, linear, normal_prior


def setup_of(model, **options):
    traced = TracedModel(model, "threefry2x32", unconstrained=False)
    return settle(traced, Observed(None, traced.summaries), options)


def with_summaries(size):
    return jaxabc.Model(normal_prior(1), lambda key, t: t + jax.random.normal(key, (size,)))


def test_a_cpus_batch_is_half_a_population_and_a_small_share_of_the_budget():
    assert setup_of(linear()).batches.size == 512
    for budget in range(2000, 30_000, 701):
        assert budget % setup_of(linear(), max_simulations=budget).batches.size <= 0.05 * budget


def test_an_accelerators_batch_follows_the_expected_trials(accelerator):
    usual = setup_of(linear())
    assert usual.batches.size == usual.settings.pilot == 4096
    assert setup_of(linear(), num_particles=100).batches.size == 512
    assert setup_of(linear(), thresholds=jaxabc.Percentile(1)).batches.size == 65_536
    assert setup_of(linear(), max_simulations=20_000).batches.size == 1024


def test_a_batch_shrinks_to_fit(accelerator):
    wide = setup_of(with_summaries(6000), thresholds=jaxabc.Percentile(1))
    assert 1024 <= wide.batches.size <= 16_384
    assert setup_of(with_summaries(6000), batch_size=2**20).batches.size <= 32_768
    heavy = linear().replace(summary=lambda y: jnp.sort(y[0] * jnp.arange(2.0**20))[0])
    assert setup_of(heavy).batches.size <= 256


def test_the_archive_is_written_in_place():
    setup = setup_of(linear(), **HYBRID)
    state = jax.device_put(setup.initial_state(Y.astype("f"), setup.archive_rows))
    spare = jax.tree.map(jnp.zeros_like, pieces.rows_of(state))
    addresses = {x.unsafe_buffer_pointer() for x in spare}
    plan, tally = pieces.begin(setup.settings, jax.random.key_data(KEY), state, spare)
    tally, _ = pieces.fill(setup.settings, setup.batches, plan, tally, np.int32(1))
    assert {x.unsafe_buffer_pointer() for x in pieces.rows_of(tally)} == addresses
    assert tally.ledger.archive.size == 512 and not state.ledger.archive.summaries.any()
