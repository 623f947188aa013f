import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_crm.numerics.uniforms import open_uniform, split, threefry, uniform_from_words
from tests.checks import assert_mean, assert_uniform


def test_the_hash_is_jaxs():
    words, counters = jnp.array([123, 4_000_000_000], jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
    expected = jax.extend.random.threefry_2x32(words, counters)
    assert (jnp.concatenate(threefry(words, counters[:5], counters[5:])) == expected).all()


def test_the_extreme_words_give_neither_0_nor_1(bits):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    low, high = uniform_from_words(*[words] * (bits // 32))
    assert 0 < low == 1 - high


@pytest.mark.parametrize(
    "key", [jax.random.key(0), jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")]
)
def test_streams_and_splits_are_independent_and_uniform(key, bits):
    first, second = split(jax.random.fold_in(key, 1))
    draws = np.array(
        [
            open_uniform(*source)
            for source in [(key, (9999,)), (key, (9999,), 1), (first, (9999,)), (second, (9999,))]
        ]
    )
    assert_uniform(draws)
    for other in draws[1:]:
        assert_mean((draws[0] - 0.5) * (other - 0.5), 0)
    assert_mean((draws[2] - 0.5) * (draws[3] - 0.5), 0)
