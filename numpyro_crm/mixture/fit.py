"""The result of fitting a mixture, and its summaries."""

import copy
import os
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
from jax import Array

from numpyro_crm._runtime.checks import check_memory, in_range, one_of, whole_number
from numpyro_crm._runtime.staging import methods_in_one_call
from numpyro_crm.diagnostics.arviz_data import for_arviz, write_tree
from numpyro_crm.diagnostics.truncation_report import TruncationReport, report_from_weights
from numpyro_crm.mixture.data.reading import with_groups
from numpyro_crm.mixture.data.schema import Columns, Level
from numpyro_crm.mixture.fitting import infinite_num_clusters
from numpyro_crm.mixture.preparation import Specification
from numpyro_crm.mixture.results.cluster_table import cluster_table, group_table, profile_table
from numpyro_crm.mixture.results.column_law import ColumnLaw
from numpyro_crm.mixture.results.conditions import find_column, read_conditions
from numpyro_crm.mixture.results.distribution import ColumnDistribution
from numpyro_crm.mixture.results.exporting import export
from numpyro_crm.mixture.results.partition import LOSSES, coclustering, membership
from numpyro_crm.mixture.results.pictures import plot_fit
from numpyro_crm.mixture.results.points import (
    read_marginal,
    read_points,
    record_for,
    rows_to_simulate,
)
from numpyro_crm.mixture.results.printing import describe
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.restoring import Saved, restore
from numpyro_crm.mixture.results.scan import LOG_DENSITY
from numpyro_crm.numerics.uniforms import seed_from

Model = TypeVar("Model", bound=Specification)


@methods_in_one_call
class MixtureFit(Generic[Model]):
    """Posterior draws of an `NGGPMixture`. Make one with its `fit`, or with `load`.

    Summaries are new NumPy arrays in the data's units. No summary depends on how the components are
    numbered. Those that need a pass over the data for each draw are computed when they are first
    asked for.

    Attributes:
        model: The mixture that was fitted.
        method: `"gibbs"`, `"nuts"` or `"svi"`.
        strategy: The algorithm that ran, and the reason for it.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self.model, self.method, self._record = model, record.method, record
        self.strategy = record.strategy

    @property
    def stats(self) -> dict[str, np.ndarray]:
        """The sampler's statistics, each with the axes (chain, draw).

        After SVI's gradient steps, `start` says which of the starts a draw came from.
        """
        return copy.deepcopy(self._record.result.stats)

    @property
    def losses(self) -> np.ndarray | None:
        """The negative ELBO at each step of SVI's best start, up to a constant; or `None`."""
        return copy.copy(self._record.result.losses)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Each site's draws, with the axes (chain, draw, ...)."""
        return self._record.samples()

    @property
    def cluster_sizes(self) -> np.ndarray:
        """(chain, draw, component): the observations on each atom, under drawn labels.

        Under NUTS or SVI with `n=None`, each observation that falls on the remainder is a cluster
        of size 1. These follow the atoms along the last axis.
        """
        return self._record.cluster_sizes.copy()

    @property
    def num_clusters(self) -> np.ndarray:
        """(chain, draw): the number of occupied components."""
        return self._record.num_clusters

    @property
    def atoms(self) -> int | None:
        """How many atoms NUTS or SVI held beside the remainder, with `n=None`; otherwise `None`."""
        return self._record.kind.atoms

    @property
    def data(self) -> Any:
        """The observations, checked and in float64: an array, or `Censored`.

        A missing value is NaN, and a level is its index in `levels`, here and in `simulate`.
        """
        return copy.deepcopy(self._record.data.rows.bounds or self._record.data.rows.x)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the data's columns, if they had any."""
        return self._record.schema.x.names

    @property
    def levels(self) -> dict[str | int, tuple[Level, ...]]:
        """The levels of each categorical column, by name or position, ordered as in `probs_`."""
        return {label: levels for label, levels in self._record.schema.x if levels}

    @property
    def groups(self) -> Any:
        """The groups' labels as a pandas index, in the order of `group_weights`; or `None`."""
        return copy.deepcopy(self._record.schema.groups)

    @property
    def rounding(self) -> np.ndarray:
        """The step to which each column was taken to be rounded; 0 for none."""
        return np.array(self._record.schema.rounding)

    def density(
        self,
        points: Any,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        new_group: bool = False,
        columns: Columns | None = None,
    ) -> np.ndarray:
        """(chain, draw, point): the density under each draw of the random measure.

        Args:
            points: Laid out as the data were; with `columns`, a value for each of those.
            covariates: The covariates of the points, for `RegressionComponents`.
            exposure: The exposure of the points, if the fit had one.
            groups: The group of each point, or one label for all, if the fit had groups. Without
                them the answer is for the population, which is the mean over new groups.
            new_group: Whether the points are all of one group not yet seen. Each draw then has
                weights of its own for that group.
            columns: The names or places of some columns, for their marginal density.
        """
        record = record_for(self._record, groups, new_group)
        given = points, covariates, exposure, groups, columns
        rows = read_marginal(record, self.model.missing, *given)
        size = record.posterior.size * rows.size
        check_memory("The densities", size, "Use log_predictive, or fewer points.")
        return np.exp(record.log_densities(rows))

    def log_predictive(
        self,
        points: Any,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        new_group: bool = False,
        columns: Columns | None = None,
    ) -> np.ndarray:
        """(point,): the log of the posterior mean of `density`, whose arguments it takes.

        For many points it takes evenly spaced draws, as many as give two million densities, and at
        least 100.
        """
        record_for(self._record, groups, new_group)
        given = points, covariates, exposure, groups, columns
        return self._record.log_predictive(read_marginal(self._record, self.model.missing, *given))

    def simulate(
        self,
        count: int | None = None,
        *,
        key: Array | None = None,
        groups: Any = None,
        new_group: bool = False,
    ) -> np.ndarray:
        """(replicate, observation, ...): a new data set from each draw, or from at most `count`.

        Args:
            count: The most replicates to make.
            key: A JAX random key. Without one, every call gives the replicates of `to_arviz`,
                which for a fit with groups are those of the data's own `groups`.
            groups: A label for each row to simulate, or one for all. Without them the rows are
                from the population.
            new_group: Whether each replicate is one group not yet seen.
        """
        seed = None if key is None else seed_from(key)
        record = record_for(self._record, groups, new_group, seed)
        posterior, rows = record.posterior, rows_to_simulate(record, groups)
        if count is not None:
            posterior = posterior.subset(whole_number("count", count))
        check_memory("The replicates", posterior.size * rows.x.size, "Give a smaller count.")
        return record.replicates(posterior, seed, rows)

    def impute(
        self,
        points: Any = None,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        new_group: bool = False,
        draws: int | None = None,
        key: Array | None = None,
    ) -> Any:
        """The data in the form given, with each missing value's posterior mean or likeliest level.

        A censored value gets its mean within its bounds, and the form is then that of `lower`. Each
        mean is over 200 to 4,000 draws. A column takes a wider type if its own cannot hold the new
        values. A fit from a file gives floats and categories, under the same labels.

        Args:
            points: New rows to fill, in place of the data.
            covariates: The covariates of `points`, for `RegressionComponents`.
            exposure: The exposure of `points`, if the fit had one.
            groups: The groups of `points`, as in `density`. The data themselves are filled in their
                own groups.
            new_group: As in `density`.
            draws: For multiple imputation: return a list of this many copies, each with the
                missing and censored values drawn from the posterior.
            key: A JAX random key. Without one, every call gives the same values.
        """
        seed = self._record.seed if key is None else seed_from(key)
        record, data = record_for(self._record, groups, new_group, seed), self._record.data
        if points is not None:
            data = read_points(record, self.model.missing, points, covariates, exposure, groups)
        elif groups is not None:
            data = with_groups(data, groups, record.schema.groups)
        elif new_group:
            data = replace(data, rows=data.rows._replace(groups=None))
        if draws is not None:
            size = whole_number("draws", draws) * data.rows.x.size
            check_memory("The imputations", size, "Ask for fewer draws.")
        filled = record.impute(data, draws, seed)
        lacking = ~data.rows.is_exact.reshape(data.rows.size, -1)
        copies = [data.source.filled(data.schema.x, lacking, values) for values in filled]
        return copies[0] if draws is None else copies

    def partition(self, loss: str = "vi") -> np.ndarray:
        """(observation,): the clustering of least posterior expected loss, largest cluster first.

        A loss can hide groups that overlap in one cluster. That is split where the data clearly
        support its parts.

        Args:
            loss: `"vi"`, the variation of information, or `"binder"`, which makes more small
                clusters.
        """
        return self._record.partition(one_of("loss", loss, *LOSSES)).copy()

    def predict_proba(
        self,
        points: Any,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        new_group: bool = False,
        loss: str = "vi",
    ) -> np.ndarray:
        """(point, cluster): the probability of joining each cluster of `partition(loss)`.

        A row may sum to less than 1: the rest is the probability that the point starts a new
        cluster. The other arguments are those of `density`.
        """
        record_for(self._record, groups, new_group)
        data = read_points(self._record, self.model.missing, points, covariates, exposure, groups)
        rows, posterior = data.standard, self._record.posterior
        size = rows.size * posterior.components
        check_memory("The probabilities", size, "Pass the points in parts.")
        impossible = ~np.isfinite(posterior.subset(8).stack(LOG_DENSITY, rows).max(0))
        problem = "a value of density 0 or infinity under every component, so with no cluster,"
        data.refuse(impossible, problem, "points")
        labels, deciding = self._record.clustering(one_of("loss", loss, *LOSSES))
        return membership(posterior, self._record.rows.take(deciding), labels[deciding], rows)

    def predict(
        self,
        points: Any,
        covariates: Any = None,
        *,
        exposure: Any = None,
        groups: Any = None,
        new_group: bool = False,
        loss: str = "vi",
    ) -> np.ndarray:
        """(point,): the cluster of `partition(loss)` that each point is likeliest to join.

        It is -1 for a point that is likelier to start a new cluster than to join any one of those.
        """
        given = {"exposure": exposure, "groups": groups, "new_group": new_group, "loss": loss}
        chances = self.predict_proba(points, covariates, **given)
        return np.where(chances.max(1) < 1 - chances.sum(1), -1, chances.argmax(1))

    def clusters(self, interval: float | None = None, *, loss: str = "vi") -> Any:
        """A pandas frame with a row for each cluster of `partition(loss)`, largest first.

        In each posterior draw, each component is assigned to the cluster that contains most of that
        component's rows. A cluster that gets none so takes its rows' fraction of each component. A
        line that crosses another takes the component that most of its rows lie on. So a cluster is
        a mixture of components in each draw, whose rows may differ from one draw to the next. The
        table has posterior means of these:

        | Column | Meaning |
        |---|---|
        | `size` | The cluster's rows in `partition()`; not an estimate |
        | `share` | The weight of its components, as a part of that of all the clusters |
        | `certainty` | The part of its rows that lie on its components |
        | Each column of the data | Its components' mean, rate or most probable level |

        In place of the data's columns, a regression has its coefficients, and `Components` have the
        atom's parameters, averaged by weight. With `n=None`, a cluster of one row may fall on the
        remainder in every draw, and so have no atom. It shows that row's values, with no interval.
        A mean of censored times is NaN where `distribution().mean()` would refuse it.

        Args:
            interval: A probability, such as 0.9. Adds `_lower` and `_upper` columns with the
                equal-tailed credible interval of each share, mean, rate or parameter. It is one for
                the population's value, and not for the mean of these rows or for a new row. It
                allows for doubt about which rows belong, but takes the clusters to exist.
            loss: As in `partition`.
        """
        import pandas as pd

        table = cluster_table(self._record, _checked(interval), one_of("loss", loss, *LOSSES))
        return pd.DataFrame(table).rename_axis("cluster")

    def profiles(self, interval: float | None = None) -> Any:
        """A pandas frame of each cluster's `probability` of each level of each category.

        Its index is (cluster, column, level), so `profiles()["probability"].unstack("cluster")` is
        the usual table of a latent class analysis. The clusters are those of `clusters()`. A
        cluster of one row that falls on the remainder in every draw has no probabilities, and shows
        NaN.

        Args:
            interval: As in `clusters`; it adds `probability_lower` and `probability_upper`.
        """
        import pandas as pd

        index, columns = profile_table(self._record, _checked(interval))
        return pd.DataFrame(
            columns, pd.MultiIndex.from_tuples(index, names=["cluster", "column", "level"])
        )

    def group_shares(self, interval: float | None = None) -> Any:
        """A pandas frame of each group's `share` of each cluster of `clusters()`.

        Its index is (group, cluster), so `group_shares()["share"].unstack()` has a row for each
        group. A share is that of the group's population, and not of its rows in the data.

        Args:
            interval: As in `clusters`; it adds `share_lower` and `share_upper`.
        """
        import pandas as pd

        if (labels := self.groups) is None:
            raise ValueError("group_shares() is for a fit with groups. Give fit groups=.")
        columns = group_table(self._record, _checked(interval))
        clusters = range(len(columns["share"]) // len(labels))
        index = pd.MultiIndex.from_product([labels, clusters], names=["group", "cluster"])
        return pd.DataFrame(columns, index)

    def merged(self, count: int | None = None) -> Self:
        """The same fit, with the clusters that overlap joined. The density does not change.

        A group that is not normal takes several components, and so often several clusters. The two
        that overlap most are joined, again and again (Hennig, 2010). `partition`, `clusters`,
        `profiles`, `predict`, `predict_proba` and `plot` then speak of the joined clusters.

        Args:
            count: How many clusters to leave. By default the joining stops when no cluster would
                have a tenth of its rows classified to another.
        """
        record = self._record.merged(None if count is None else whole_number("count", count))
        record.clustering()
        return type(self)(self.model, record)

    def distribution(
        self,
        column: str | int | None = None,
        *,
        given: Any = None,
        covariates: Any = None,
        exposure: Any = None,
        groups: Any = None,
        new_group: bool = False,
    ) -> ColumnDistribution:
        """The law of one column: its density, cdf, survival, hazard, quantiles and moments.

        Args:
            column: Its name or place. With one column it may be left out.
            given: Values of other columns, as a frame or a dict by column. Each row has a law of
                its own. A column that is left out, or a missing value, is integrated out. A frame
                may hold `column` itself, which is ignored.
            covariates: The covariates of each row, for `RegressionComponents`.
            exposure: The exposure of each row, if the fit had one and a count is asked for or
                given.
            groups: The group of each row, or one label. All groups use the same posterior draws, so
                subtracting two groups' results gives draws of their contrast. Without `groups` the
                law is the population's.
            new_group: Whether the law is that of a group not yet seen, drawn afresh in each draw.
        """
        record, place = self._record, find_column(self._record, column)
        posterior = record_for(record, groups, new_group).posterior
        conditions = read_conditions(record, place, given, covariates, exposure, groups)
        law = ColumnLaw(posterior, place, record.units.standardize(conditions.rows))
        return ColumnDistribution(record, conditions, law)

    def coclustering(self, rows: Any = None) -> np.ndarray:
        """(observation, observation): the posterior probability of sharing a cluster.

        Args:
            rows: The places of some observations; by default all.
        """
        some = self._record.rows if rows is None else self._record.rows.take(np.asarray(rows))
        check_memory("The co-clustering matrix", some.size**2, "Give rows, or use partition.")
        return coclustering(self._record.posterior, some)

    def truncation_report(self) -> TruncationReport:
        """Whether n, or `atoms`, was large enough, by reweighting the draws to the infinite model.

        Where the weights cannot be trusted, it samples that model if Gibbs sampling can. That takes
        about as long as a fit with `n=None`.
        """
        record = self._record
        if not record.can_be_reweighted:
            raise ValueError(
                'truncation_report cannot reweight groups. Fit n=None by method="gibbs", which is '
                "exact, or fit several sizes, and give the fits to "
                "numpyro_crm.diagnostics.compare_truncations."
            )
        can_sample = record.problem.can_be_infinite
        return report_from_weights(
            record.log_weights_to_infinite,
            self.num_clusters,
            record.kind.n or self.atoms,
            occupied=self.atoms
            and float((self.cluster_sizes[..., : self.atoms] > 0).sum(-1).mean()),
            exact=self.method != "svi",
            distinct=len(np.unique(record.result.draws["log_weights"].sum(-1))),
            sample_infinite=partial(record.derived, infinite_num_clusters) if can_sample else None,
        )

    def plot(self, axes: Any = None, *, columns: tuple[int | str, int | str] | None = None) -> Any:
        """Draw the data with the fit, and the posterior of the number of clusters.

        If `axes` is not given and the data have several columns, further panels below show the
        marginal laws of up to 12 columns. For a fit with groups, those panels show up to 12 groups
        instead, from the lowest mean to the highest.

        Args:
            axes: Two Matplotlib axes; by default a new figure's.
            columns: The places or names of two columns to show; by default the first two,
                measurements before categories. A table of categories alone shows each cluster's
                levels. For a regression the first picks the covariate.

        Returns:
            The two axes.
        """
        return plot_fit(self._record, axes, columns)

    def to_arviz(self, *, pointwise: bool = True, column: str | int | None = None) -> Any:
        """The fit as `InferenceData` on ArviZ 0.x, or as a `DataTree` on 1.x.

        Among the observations, a censored value is a posterior draw within its bounds.

        Args:
            pointwise: Whether to include `log_likelihood` and `posterior_predictive`, which have a
                value for each draw and observation. `from_arviz` needs neither.
            column: The name or place of one column, for ArviZ's checks of one variable, such as
                `loo_pit`. The observations are then that column's values, in the rows that have
                one. The log-likelihood is still that of the whole row.
        """
        return for_arviz(export(self.model, self._record, pointwise, column))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its model to a netCDF file, which `numpyro_crm.load` opens.

        A write that fails leaves any file at that path as it was.
        """
        write_tree(export(self.model, self._record, False, None), path)

    @classmethod
    def from_arviz(cls, model: Model, data: Any) -> Self:
        """Restore a fit from the result of `to_arviz`, or from the path of its netCDF file.

        Raises:
            ValueError: If `model` is not the model that was fitted, or the data lack a part
                of the fit.
        """
        if not hasattr(model, "prior") or not hasattr(model, "components"):
            raise ValueError(
                f"from_arviz takes the NGGPMixture and then the data, got {type(model).__name__} "
                "first."
            )
        return cls(*restore(model, Saved.read(data)))

    def __repr__(self) -> str:
        return describe(self._record)


def _checked(interval: float | None) -> float | None:
    return None if interval is None else float(in_range("interval", interval, 0.0, 1.0))
