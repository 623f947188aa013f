"""A hierarchical mixture whose groups share atoms, as a model of your own on `Normalized`.

One normalised measure gives each atom an overall share. A group multiplies those shares by gamma
scores of its own, most of which are small, and so it uses only some of the atoms. The data are one
value and one group number for each row, so the groups may have any sizes.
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
ATOMS, SCORE_SHAPE = 12, 0.3


def simulate() -> tuple[np.ndarray, np.ndarray]:
    rng, sizes = np.random.default_rng(0), [90, 60, 45, 12, 100]
    centres = [[-6, -2], [-2, 2], [-6, 2, 6], [6], [-6, -2, 2, 6]]
    means = np.concatenate([rng.choice(*each) for each in zip(centres, sizes, strict=True)])
    return rng.normal(means, 0.6), np.repeat(range(len(sizes)), sizes)


def model(x: np.ndarray, group: np.ndarray) -> None:
    process = crm.GeneralizedGammaProcess(numpyro.sample("alpha", dist.Gamma(2.0, 2.0)), 0.1)
    overall = numpyro.sample("overall", crm.Normalized(crm.IID(process, ATOMS)))
    scale = numpyro.sample("scale", dist.LogNormal(-0.5, 0.3))
    with numpyro.plate("atom", ATOMS):
        loc = numpyro.sample("loc", dist.Normal(0.0, 5.0))
    with numpyro.plate("group", group.max() + 1):
        scores = numpyro.sample("scores", dist.Gamma(SCORE_SHAPE).expand([ATOMS]).to_event(1))
        logits = jnp.log(overall) + jnp.log(scores)
        numpyro.deterministic("shares", jax.nn.softmax(logits))
    with numpyro.plate("row", len(x)):
        labels = dist.Categorical(logits=logits[group])
        numpyro.sample("x", dist.MixtureSameFamily(labels, dist.Normal(loc, scale)), obs=x)


x, group = simulate()
mcmc = run_nuts(model, x, group, quick=options.quick)
draws = {name: np.asarray(values) for name, values in mcmc.get_samples().items()}
print("Divergences:", mcmc.get_extra_fields()["diverging"].sum())

# Atoms swap their numbers, so every summary is made from the densities, which do not change then.
grid = np.linspace(x.min() - 1, x.max() + 1, 300)
kernels = np.exp(dist.Normal(draws["loc"][..., None], draws["scale"][:, None, None]).log_prob(grid))
densities = draws["shares"] @ kernels
overlaps = np.mean([np.trapezoid(np.minimum(f, f[:, None]), grid) for f in densities], 0)
print("The mass that each two groups' densities have in common:", overlaps.round(2), sep="\n")

figure, axes = plt.subplots(len(overlaps), sharex=True, figsize=(6, 6), layout="constrained")
for index, ax in enumerate(axes):
    own = x[group == index]
    ax.hist(own, grid[::7], density=True, color="0.82")
    ax.fill_between(grid, *np.quantile(densities[:, index], [0.05, 0.95], 0), alpha=0.3, lw=0)
    ax.plot(grid, densities[:, index].mean(0))
    ax.set_ylabel(f"group {index}\n{len(own)} rows")
axes[0].set_title("Densities, with 90% credible bands")
options.save(figure, "grouped")
