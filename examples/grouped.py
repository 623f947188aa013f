"""A hierarchical mixture whose groups share atoms, as a model of your own on `Normalized`.

One normalised measure gives each atom an overall share. A group multiplies those shares by gamma
scores of its own, most of which are small, and so it uses only some of the atoms.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import run_nuts

import numpyro_crm as crm

options = parse(__doc__)
CENTRES, SCALE, ATOMS, SCORE_SHAPE = np.array([-6.0, -2.0, 2.0, 6.0]), 0.6, 12, 0.3
USES = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 1, 1], [0, 0, 0, 1], [1, 1, 1, 1]])
GROUPS, ROWS = len(USES), 60


def simulate() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal([rng.choice(CENTRES[uses > 0], ROWS) for uses in USES], SCALE)


def model(x: np.ndarray) -> None:
    process = crm.GeneralizedGammaProcess(numpyro.sample("alpha", dist.Gamma(2.0, 2.0)), 0.1)
    overall = numpyro.sample("overall", crm.Normalized(crm.IID(process, ATOMS)))
    scale = numpyro.sample("scale", dist.LogNormal(-0.5, 0.3))
    with numpyro.plate("atom", ATOMS):
        loc = numpyro.sample("loc", dist.Normal(0.0, 5.0))
    with numpyro.plate("group", GROUPS):
        scores = numpyro.sample("scores", dist.Gamma(SCORE_SHAPE).expand([ATOMS]).to_event(1))
        logits = jnp.log(overall) + jnp.log(scores)
        numpyro.deterministic("shares", jax.nn.softmax(logits))
        with numpyro.plate("row", ROWS):
            mixture = dist.MixtureSameFamily(
                dist.Categorical(logits=logits), dist.Normal(loc, scale)
            )
            numpyro.sample("x", mixture, obs=x.T)


x = simulate()
mcmc = run_nuts(model, x, quick=options.quick)
draws = {name: np.asarray(values) for name, values in mcmc.get_samples().items()}
print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())

# Atoms swap labels, so shares are added up by place: those of the atoms within 1 of each centre.
near = np.abs(draws["loc"][..., None] - CENTRES) < 1
shares = (draws["shares"] @ near).mean(0)
print(f"Each group's share of the atoms near {CENTRES}, and those that it truly uses:")
for group in range(GROUPS):
    print(f"  group {group}: {np.array2string(shares[group], precision=2)}  {USES[group]}")
print(f"Shares above 0.05 give {((shares > 0.05) == USES).sum()} of {USES.size} uses rightly.")

grid = np.linspace(-9, 9, 300)
kernels = np.exp(dist.Normal(draws["loc"][..., None], draws["scale"][:, None, None]).log_prob(grid))
densities = draws["shares"] @ kernels
figure, axes = plt.subplots(GROUPS, sharex=True, figsize=(6, 6), layout="constrained")
for group, ax in enumerate(axes):
    ax.hist(x[group], np.linspace(-9, 9, 46), density=True, color="0.82")
    ax.fill_between(grid, *np.quantile(densities[:, group], [0.05, 0.95], 0), alpha=0.3, lw=0)
    ax.plot(grid, densities[:, group].mean(0))
    ax.set_ylabel(f"group {group}")
axes[0].set_title("Densities, with 90% credible bands")
figure.savefig(options.output / "grouped.png", dpi=110)
