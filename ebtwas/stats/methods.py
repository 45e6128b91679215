"""The one table of methods, which `fit`, `cv`, `regress` and the studies all read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ebtwas.stats import shrinkage
from ebtwas.stats.enet import fit_enet
from ebtwas.stats.finemap.fit import fit_finemap
from ebtwas.stats.isa import fit_isa
from ebtwas.stats.least_squares import Moments
from ebtwas.stats.mash import fit_mash
from ebtwas.stats.mixture import fit_components, fit_lls
from ebtwas.stats.training import Estimate, Options, Training
from ebtwas.stats.utmost import fit_utmost

FromMoments = Callable[[Moments, Options], Estimate]


@dataclass(frozen=True)
class Method:
    fit: Callable[[Training, Options], Estimate]
    from_moments: FromMoments | None = None  # set where summary statistics are enough
    whole_window: bool = False  # takes every cis-SNP instead of the selected ones


def _on_moments(fit: FromMoments) -> Method:
    return Method(lambda data, options: fit(data.moments, options), fit)


METHODS: dict[str, Method] = {
    "ols": _on_moments(shrinkage.fit_ols),
    "ls": _on_moments(partial(shrinkage.shrink, rule=shrinkage.clipped_rule)),
    "ls-r": _on_moments(partial(shrinkage.shrink, rule=shrinkage.authors_rule)),
    "uls": _on_moments(partial(shrinkage.shrink, rule=shrinkage.unbiased_risk_rule)),
    "lls": Method(fit_lls, fit_components),
    "utmost": Method(fit_utmost),
    "isa": _on_moments(fit_isa),
    "mash": _on_moments(fit_mash),
    "enet": Method(fit_enet, whole_window=True),
    "finemap": Method(fit_finemap, whole_window=True),
}
