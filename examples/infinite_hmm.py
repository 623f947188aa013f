"""An infinite hidden Markov model for the eruptions of Old Faithful, with its states enumerated.

Each state is a group: its row of the transition matrix is a Dirichlet process on one shared root
(Teh and others, 2006). The root holds some atoms, and the check is that one is hardly used.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from options import parse
from recovery import run_nuts

import numpyro_crm as crm

options = parse(__doc__)
STATES = 6
minutes = crm.datasets.faithful()[:150, 0]


def model(x):
    root = crm.IID(crm.GammaProcess(numpyro.sample("alpha", dist.Gamma(2.0, 2.0))), STATES)
    log_root = numpyro.sample("log_root", crm.LogSpace(crm.Normalized(root)))
    process = crm.GammaProcess(numpyro.sample("concentration", dist.Gamma(2.0, 0.5)))
    with numpyro.plate("from_state", STATES):
        row = crm.Normalized(crm.GroupWeights(process, log_root=log_root))
        log_moves = numpyro.sample("log_moves", crm.LogSpace(row))
        loc = numpyro.sample("loc", dist.Normal(3.5, 1.5))
        scale = numpyro.sample("scale", dist.LogNormal(-1.2, 0.3))
    # funsor multiplies probabilities, not their logs, and a sum that underflows has no gradient.
    first, moves = jnp.maximum(log_root, -30), jnp.maximum(log_moves, -30)

    def step(state, value):
        law = dist.Categorical(logits=moves[state])
        state = numpyro.sample("state", law, infer={"enumerate": "parallel"})
        numpyro.sample("x", dist.Normal(loc[state], scale[state]), obs=value)
        return state, None

    start = numpyro.sample("start", dist.Categorical(logits=first), infer={"enumerate": "parallel"})
    scan(step, start, x)


mcmc = run_nuts(model, minutes, quick=options.quick, max_tree_depth=7)
print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())
draws = {name: np.asarray(x, float) for name, x in mcmc.get_samples().items()}

# States swap their numbers, so every summary is made from simulated series.
rng, each = np.random.default_rng(0), np.arange(len(draws["loc"]))
states = [(draws["log_root"] + rng.gumbel(size=draws["loc"].shape)).argmax(1)]
for _ in minutes:
    logits = draws["log_moves"][each, states[-1]]
    states.append((logits + rng.gumbel(size=logits.shape)).argmax(1))
series = rng.normal(draws["loc"][each, states[1:]], draws["scale"][each, states[1:]])

figure, axes = plt.subplots(1, 2, figsize=(7, 3.4), sharex=True, sharey=True, layout="constrained")
for ax, x, title in zip(axes, (minutes, series[:, -1]), ("data", "simulated"), strict=True):
    ax.plot(x[:-1], x[1:], ".", ms=4)
    ax.set(title=title, xlabel="an eruption, in minutes")
axes[0].set_ylabel("the next one")
options.save(figure, "infinite_hmm")


def short_after_short(x):
    return ((x[:-1] < 3) & (x[1:] < 3)).sum(0) / (x[:-1] < 3).sum(0)


print("The check: does the model have the data's memory, and states to spare?")
low, high = np.quantile(short_after_short(series), [0.05, 0.95])
print(
    f"  A short eruption follows a short one {short_after_short(minutes):.0%} of the time,", end=" "
)
print(f"and {low:.0%} to {high:.0%} in simulations. Without memory: {(minutes < 3).mean():.0%}.")
visits = np.sort([np.bincount(path, minlength=STATES) for path in np.transpose(states)]).mean(0)
print(f"  The states' visits in a series, from the most to the fewest: {visits[::-1].round(1)}")
print(f"  The last has {visits[0] / visits.sum():.1%} of them, so more states would change little.")
