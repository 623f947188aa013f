"""Prints the largest array that two devices exchange under Gibbs sampling and under SVI."""

import json
import re

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import numpyro_crm as crm
from numpyro_crm.mixture.methods import gibbs, svi
from numpyro_crm.mixture.problem import prepare

jax.config.update("jax_num_cpu_devices", 2)
rows = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
x = jax.device_put(np.random.default_rng(0).normal(size=(40_000, 2)).astype(np.float32), rows)
problem, key = (
    prepare(crm.NGGPMixture(n=6, alpha=1, sigma=0.3).prior, None, x, None).problem,
    jax.random.key(0),
)


def sweeps(problem):
    return gibbs._advance(problem, 6, gibbs._start(key, problem, np.array([3]), np.array(0)))[1]


def steps(problem):
    return svi._advance(problem, 1024, np.array(0.1), svi._first_state(key, problem, 6))


largest = []
for program in (sweeps, steps):
    text = jax.jit(program).lower(problem).compile().as_text()
    sent = re.findall(r"= (.*?) (?:all-[a-z-]+|collective-[a-z-]+)\(", text)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(sent))
    largest.append(max(int(np.prod([int(k) for k in shape.split(",") if k])) for shape in shapes))
print(json.dumps(largest))
