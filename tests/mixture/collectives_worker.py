"""Prints the largest array that two devices exchange under Gibbs sampling and under SVI."""

import json
import re

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import numpyro_crm as crm
from numpyro_crm.mixture.gibbs import sharded
from numpyro_crm.mixture.methods.svi import run as svi
from numpyro_crm.mixture.methods.svi.start import find_starts
from numpyro_crm.mixture.preparation import prepare

jax.config.update("jax_num_cpu_devices", 2)
rows = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
x = jax.device_put(np.random.default_rng(0).normal(size=(40_000, 2)).astype(np.float32), rows)
problem, key = (
    prepare(crm.NGGPMixture(n=6, alpha=1, sigma=0.3), x).problem,
    jax.random.key(0),
)


ATOMS = {"loc": np.zeros((6, 2)), "scale_tril": np.tile(np.eye(2), (6, 1, 1))}
WORDS, START = (
    jax.random.key_data(key),
    jax.tree.map(lambda x: x[0], find_starts(key, problem, 1)[0]),
)


def sweeps(problem):
    labels, moments = sharded._blocked(problem, WORDS, np.zeros(6), ATOMS)
    turns, sides = sharded._order(problem, WORDS, labels, np.eye(2, 3, dtype=int), np.array(5))
    pair, flags = jax.tree.map(lambda x: x[:2], ATOMS), (np.array(3), np.array(True))
    return moments, sharded._allocate(problem, turns, sides, WORDS, np.zeros(2), pair, *flags)[1:]


def steps(problem):
    return svi._advance(problem, 1024, np.array(0.1), svi._first_state(key, problem, START))


largest = []
for program in (sweeps, steps):
    text = jax.jit(program).lower(problem).compile().as_text()
    sent = re.findall(r"= (.*?) (?:all-[a-z-]+|collective-[a-z-]+)\(", text)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(sent))
    sizes = [int(np.prod([int(k) for k in shape.split(",") if k])) for shape in shapes]
    largest.append(max(sizes, default=0))
print(json.dumps(largest))
