"""Puts each of the paper's misprints into a copy of the code, and checks that a test then fails.

Run it from the project's root with `python -m tests.misprints`. It also has a wrong formula for
each Gibbs move, and some that a `quick` test must catch. The gamma-mixture form of etgBFRY is
missing, since the code has no use for it.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

# What goes wrong: the file, its text, the wrong text, and the arguments that select the tests.
MISPRINTS = {
    "the remainder from Gamma(n + 1)": (
        "numpyro_crm/analysis/remainder.py",
        "log_density_of_time(n,",
        "log_density_of_time(n + 1,",
        "tests/analysis -k bound_lies",
    ),
    "moments given the next time": (
        "numpyro_crm/analysis/remainder.py",
        "given(error.log_time)",
        "given(error.race.log_time(jnp.exp(error.race.log_count(error.log_time)) + 1))",
        "tests/analysis -k given_the_last_time",
    ),
    "the exponential rate without t": (
        "numpyro_crm/races/exponential.py",
        "logaddexp(log_t,",
        "logaddexp(0 * log_t + jnp.log(process.sigma),",
        "tests/races -k definition",
    ),
    "igBFRY with shape κ + σ": (
        "numpyro_crm/distributions/etigbfry.py",
        "log_gammaincc(self.kappa,",
        "log_gammaincc(self.kappa + self.sigma,",
        "tests/distributions -k untilted",
    ),
    "the power size short of a factor α": (
        "numpyro_crm/races/power.py",
        "ExpGammaSize(2.0, jnp.log(self.process.alpha) - log_t)",
        "ExpGammaSize(2.0, jnp.log(self.process.alpha) / 2 - log_t)",
        "tests/races -k PowerRace",
    ),
    "the stable beta odds negated": (
        "numpyro_crm/distributions/stable_beta.py",
        "-softplus(log_y - self._numerator().sample_log(z_key, sample_shape))",
        "-jnp.log1p(-jnp.exp(log_y - self._numerator().sample_log(z_key, sample_shape)))",
        "tests/distributions -k agree[StableBetaSizeAt]",
    ),
    "the simulated error from atom n": (
        "examples/paper_figures.py",
        "jnp.split(weights, N, 1)",
        "jnp.split(weights, N - 1, 1)",
        "tests/test_manual.py -k paper_figures",
    ),
    "the asymptote without its power": (
        "numpyro_crm/analysis/remainder.py",
        "jnp.exp(log_zeta + (sigma",
        "jnp.exp(log_zeta * (2 - 1 / sigma) + (sigma",
        "tests/diagnostics -k error_plots",
    ),
    "weights normalised by the wrong power of their sum": (
        "numpyro_crm/mixture/weights/sites.py",
        "logs = logs if weights is own",
        "logs = logs + 0.1 if weights is own",
        "tests/mixture -k stated_densities",
    ),
    "the Mellin transform reflected": (
        "numpyro_crm/arrivals/arrival.py",
        "self.log_moment(-z))",
        "self.log_moment(z))",
        "tests/analysis -k mellin",
    ),
    "the Mellin transform of k' negated": (
        "numpyro_crm/arrivals/arrival.py",
        "return -jnp.exp(self.log_moment",
        "return jnp.exp(self.log_moment",
        "tests/analysis -k mellin",
    ),
    "a stable beta update that stays in its family": (
        "numpyro_crm/distributions/stable_beta.py",
        "return BinomialPosterior(self, successes, failures=failures)",
        "return type(self)(self.sigma - successes, self.c + trials, log_t=self.log_t)",
        "tests/distributions -k binomial_update",
    ),
    "a total mass with one atom too many": (
        "numpyro_crm/numerics/tweedie.py",
        "jnp.log(step / k)",
        "jnp.log(step / (k + 1))",
        "tests/constructions/test_total_mass.py -k gradient_match",
    ),
    "a collapsed step that forgets the atoms in use": (
        "numpyro_crm/mixture/weights/eppf.py",
        "math.log(eppf.n - clusters)",
        "math.log(eppf.n - clusters + 1)",
        "tests/mixture/test_gibbs_moves.py -m slow -k collapsed",
    ),
    "a birth that forgets the row that it leaves alone": (
        "numpyro_crm/mixture/gibbs/moves/birth_death.py",
        "1 + (clusters.sizes[rows.labels[row]] == 2)",
        "1",
        "tests/mixture/test_gibbs_moves.py -k birth_death",
    ),
    "a blocked step that ignores the order of the anchors": (
        "numpyro_crm/mixture/gibbs/moves/blocked.py",
        "clusters.anchors[k] - first + 1",
        "0",
        "tests/mixture/test_gibbs_moves.py -k blocked",
    ),
    "a split without the chance of its pick": (
        "numpyro_crm/mixture/gibbs/moves/split_merge.py",
        "(merged_count + 1) / a",
        "(merged_count + 1) / (a + b)",
        "tests/mixture/test_gibbs_moves.py -k split_merge",
    ),
    "hyperparameters without the Jacobian of u": (
        "numpyro_crm/mixture/gibbs/moves/hyperparameters.py",
        "total = position[LOG_U]",
        "total = 0.0",
        "tests/mixture/test_gibbs_moves.py -k hyperparameters",
    ),
    "quick: Stirling numbers of the wrong index": (
        "numpyro_crm/numerics/stirling.py",
        "n - k + k * rest",
        "n - k + k * rest**2",
        "tests/constructions/test_total_count.py -k mpmath[float32-300]",
    ),
    "quick: a group's shares without the density of their total": (
        "numpyro_crm/constructions/group_weights.py",
        " - total.log_kernel(log_mean)[..., 0]",
        "",
        "tests/constructions/test_group_weights.py -k dirichlet[float32]",
    ),
    "quick: a tilted stable draw without Kanter's factor": (
        "numpyro_crm/numerics/tilted_stable.py",
        "return math.log(mass) + log_zeta + x",
        "return math.log(mass) + x",
        "tests/numerics/test_tilted_stable.py",
    ),
    "quick: an interval of one standard deviation": (
        "numpyro_crm/diagnostics/verdicts.py",
        "_HALF_WIDTH = 1.645",
        "_HALF_WIDTH = 1.0",
        "tests/diagnostics/test_truncation_study.py -k verdicts_and_advice",
    ),
    "quick: a row that counts itself in its group's urn": (
        "numpyro_crm/mixture/gibbs/priors/grouped.py",
        "] - own + self.masses[k]",
        "] + self.masses[k]",
        "tests/mixture/test_groups.py -k seven_values",
    ),
}


def is_caught(file, right, wrong, selection):
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__"))
        text = (copy / file).read_text()
        (copy / file).write_text(text.replace(right, wrong))
        command = [sys.executable, "-m", "pytest", "-x", "-q", "-m", "", *selection.split()]
        result = subprocess.run(command, cwd=copy, capture_output=True, text=True)
        # A crash would show only that the wrong text does not run.
        return result.returncode == 1 and "AssertionError" in result.stdout


if __name__ == "__main__":
    missed = 0
    for name, misprint in MISPRINTS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            caught = is_caught(*misprint)
            missed += not caught
            print("caught:" if caught else "MISSED:", name, flush=True)
    sys.exit(missed)
