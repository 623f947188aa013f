"""Uniform draws from JAX's keys, by a Threefry hash that compiles to one kernel.

On a CPU `jax.random` runs the same hash as a loop of about 14 kernels. The samplers here call it
many times on small arrays, where that loop takes most of the compile time.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Shape, precision
from numpyro_crm._runtime.checks import check_key
from numpyro_crm._runtime.loops import while_loop

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(words: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in JAX."""
    schedule = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + schedule[0], second + schedule[1]
    for block in range(5):
        for distance in _ROTATIONS[block % 2]:
            first = first + second
            second = first ^ (second << np.uint32(distance) | second >> np.uint32(32 - distance))
        first = first + schedule[(block + 1) % 3]
        second = second + schedule[(block + 2) % 3] + np.uint32(block + 1)
    return first, second


def as_key(words: Any) -> Array:
    """From pairs of 32-bit words, whatever kind of key JAX makes by default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def _hash(key: Array, index: Array, stream: Array | int) -> Array:
    words = jax.random.key_data(key)
    words = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)

    def compute(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # JAX's own splits and draws have a first counter of 0, so these never coincide with them.
        first, second = threefry(words, jnp.asarray(stream + 1, jnp.uint32), state[0])
        return first ^ second, jnp.zeros_like(state[1])

    # A loop that runs once. Without it XLA copies the hash into every kernel that uses the result.
    return while_loop(lambda state: state[1] != 0, compute, (index, words[0] | 1))[0]


def random_words(key: Array, shape: Shape, stream: Array | int = 0) -> Array:
    """Random 32-bit integers. Different streams of one key are independent."""
    check_key(key)
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _hash(key, index, stream)


def seed_from(key: Array) -> int:
    """A 32-bit seed for random numbers outside JAX. It compiles nothing."""
    check_key(key)
    words = np.asarray(jax.random.key_data(key))
    if words.ndim != 1:
        raise ValueError(f"key must be one JAX random key, got {words.shape[:-1]} of them.")
    return int(np.random.SeedSequence(words).generate_state(1)[0])


def split(key: Array, count: int = 2) -> Array:
    return as_key(random_words(key, (count, 2)))


def open_uniform(key: Array, shape: Shape, stream: Array | int = 0) -> Array:
    """Uniform draws that are never 0 or 1, so that their logarithms are finite."""
    if precision().bits == 32:
        return uniform_from_words(random_words(key, shape, stream))
    return uniform_from_words(*random_words(key, (2, *shape), stream))


def uniform_from_words(word: Array, second_word: Array | None = None) -> Array:
    """The midpoint of one of 2²³ equal cells, or with a second word of 2⁵²."""
    cell = (word >> 9).astype(jnp.int32).astype(float)
    if second_word is None:
        return (cell + 0.5) * 2.0**-23
    return (cell + ((second_word >> 3).astype(float) + 0.5) * 2.0**-29) * 2.0**-23


def normal_from_uniform(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)
