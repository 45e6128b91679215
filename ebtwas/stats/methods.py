"""The one table of methods. Functions are named rather than imported, so that `--help` can read it without NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ebtwas.stats.least_squares import Moments
    from ebtwas.stats.training import Data, Estimate, Options


@dataclass(frozen=True)
class Method:
    help: str
    reads: tuple[str, ...]  # the settings that can change its weights
    on_data: str = ""  # "module:function" within `stats`, where it needs more than cross-products
    on_moments: str = ""  # the same, where cross-products are enough
    whole_window: bool = False  # takes every cis-SNP instead of the selected ones
    steps: tuple[str, ...] = ()  # what is learned across genes before any is fitted, in order: see train/steps.py
    # In place of `on_data`, for a gene that has `Options.from_steps` of this step.
    with_step: Mapping[str, str] = field(default_factory=dict)
    tables_since: Mapping[str, int] = field(default_factory=dict)  # the revision that first wrote each of these
    revision: int = 1  # Raise it with any change to the method's results, so that stored ones are not reused.

    @property
    def takes_summary(self) -> bool:
        """Whether it can train from summary statistics."""
        return "prior" in self.steps or not self.on_data

    def fit(self, data: "Data", options: "Options") -> "Estimate":
        """One gene's weights (tissues x the SNPs of `data`), in expression per allele. May raise `CannotFit`."""
        for step, function in self.with_step.items():
            if step in options.from_steps:
                return resolve_name(f"ebtwas.stats.{function}")(data, options, *options.from_steps[step])
        if not self.on_data:
            return self.fit_moments(data.moments, options)
        return resolve_name(f"ebtwas.stats.{self.on_data}")(data, options)

    def fit_moments(self, moments: "Moments", options: "Options") -> "Estimate":
        """The same as `fit` from cross-products alone, for a method that has `on_moments`."""
        return resolve_name(f"ebtwas.stats.{self.on_moments}")(moments, options)


_POOLED = ("pooled_variance",)
_SHRUNK = (*_POOLED, "tissue_similarity")
_TUNED = ("inner_folds", "seed")
METHODS: dict[str, Method] = {
    "ols": Method(
        "Least squares in each tissue, on the chosen SNPs.",
        reads=_POOLED,
        on_moments="shrinkage.linear:fit_ols",
    ),
    "ls": Method(
        "The paper's linear shrinkage across tissues.",
        reads=_SHRUNK,
        on_moments="shrinkage.linear:fit_ls",
    ),
    "ls-r": Method(
        "ls as in the authors' R code, for comparing with it.",
        reads=_SHRUNK,
        on_moments="shrinkage.linear:fit_ls_r",
    ),
    "uls": Method(
        "ls with the bandwidth of least estimated risk.",
        reads=_SHRUNK,
        on_moments="shrinkage.linear:fit_uls",
    ),
    "lls": Method(
        "A mixture of ls rules over groups of tissues.",
        reads=(*_POOLED, *_TUNED, "components"),
        on_data="shrinkage.mixture:fit_lls",
        on_moments="shrinkage.mixture:fit_components",
    ),
    "utmost": Method(
        "A lasso within tissues and a group lasso across them.",
        reads=(*_POOLED, *_TUNED),
        on_data="comparators.utmost:fit_utmost",
    ),
    "isa": Method(
        "Low-rank denoising of the least-squares effects.",
        reads=_POOLED,
        on_moments="comparators.isa:fit_isa",
    ),
    "mash": Method(
        "A mixture prior on each SNP's least-squares effects.",
        reads=_POOLED,
        on_moments="comparators.mash:fit_mash",
    ),
    "enet": Method(
        "PredictDB's elastic net, one tissue at a time. Slow.",
        reads=_TUNED,
        on_data="comparators.enet:fit_enet",
        whole_window=True,
    ),
    "finemap": Method(
        "Bayesian fine-mapping of the whole window in all tissues at once.",
        reads=("max_weights",),
        on_data="finemap.fit:fit_finemap",
        whole_window=True,
        steps=("prior", "transfer"),
        with_step={"transfer": "finemap.borrowing.fit:fit_borrowing"},
        tables_since={"credible_sets": 2, "effects": 3, "bayes_factors": 3},
        revision=3,
    ),
    "finemap-alone": Method(
        "finemap on each tissue by itself, to show what sharing gains.",
        reads=("max_weights",),
        on_data="finemap.fit:fit_alone",
        whole_window=True,
        steps=("prior",),
        revision=2,
    ),
}
