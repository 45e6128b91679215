"""Find the independent signals of a region of a GWAS, and the evidence for each candidate cause of each.

A candidate is a variant, or a gene's predictor in one tissue: a centred unit row over a panel's donors, with a z-score.
The product of two rows is their correlation, so no matrix of LD is ever formed. With R those correlations,

    z ~ N(R b, R),   b_j = 0 for most j, and otherwise ~ N(0, v) with v one of EFFECT_VARIANCES.

A stepwise search finds the likeliest set of causes, the **leads**. Each lead is then left out in turn, and every
candidate is tried in its place, with the effects of the other leads fitted again. `lbf` is a log Bayes factor.
"""

from dataclasses import dataclass

import numpy as np

from ebtwas.arrays import Array
from ebtwas.stats.quality.ld_checks import MEDIAN_CHI_SQUARE

EFFECT_VARIANCES = (12.0, 50.0, 200.0)  # in units of z^2: from barely visible to strong, each equally likely
LEAD_RIDGE = 0.01  # The other leads' effects have a wide prior, which only keeps SNPs in near-perfect LD apart.
# SNPs in perfect LD still differ in a GWAS, by rounding and by about 5% of z for imputation and missing people.
TIGHT_LD_NOISE = 0.01
TIGHT_LD_NOISE_SHARE = 0.002
# A panel of k founders has correlations with errors of variance 1 / k, and a `tight_ld_error` of about half that.
ERROR_FACTOR = 2.0
LD_REACH = 750_000  # bases. Further LD, as in the MHC or an inversion, is kept where the panel shows it clearly.
CLEAR_CHI_SQUARE = 20.0  # Chance passes this in under one of the 10,000 or so candidates of a region.
HUGE_Z = 20.0  # Beyond this, even a distant correlation that the panel cannot show would pass for a signal.
SEARCH_INFLATION = 1.1  # The polygenic inflation that the search assumes. The real one is learned afterwards.
MOST_SEARCH_INFLATION = 2.5  # In an extract of one locus, the signal itself inflates most variants.
# A lead's posterior odds may be as low as e^-2, since its neighbours' odds add to them.
LEAST_LOG_ODDS = -2.0
MOST_LEADS = 30  # in a region of some 5 Mb. It bounds the time where a panel fits badly.
SWEEPS = 3  # of swapping leads for better ones
LINKED_R2 = 0.01  # A new lead can hardly change one that is less correlated with it.
CANDIDATE_R2 = 0.1  # A candidate that is less correlated with a lead belongs to another signal, or to none.
CANDIDATE_LBF = 25.0  # No prior makes up for a candidate's lbf being this far below the lead's.


@dataclass(frozen=True)
class Residuals:
    """Candidates given some leads. With v the conditional variance, residual ~ N(v b, v x inflation + noise)."""

    residual: Array  # z, less what the leads explain
    conditional_variance: Array  # the share of the candidate's variance that they do not explain
    noise: Array  # the variance that comes from errors in LD

    def __getitem__(self, rows: Array | int) -> "Residuals":
        return Residuals(self.residual[rows], self.conditional_variance[rows], self.noise[rows])

    def z(self, inflation: Array | float = 1.0) -> Array:
        return self.residual / np.sqrt(self.conditional_variance * inflation + self.noise)

    def conditional_z(self) -> Array:
        """As a conditional analysis gives it, with the panel's LD taken as exact."""
        return self.residual / np.sqrt(self.conditional_variance + TIGHT_LD_NOISE)

    def lbf(self, inflation: Array | float) -> Array:
        variance = self.conditional_variance * inflation + self.noise
        chi_square = self.residual**2 / variance
        ratios = np.multiply.outer(EFFECT_VARIANCES, self.conditional_variance**2 / variance)
        lbfs = (chi_square * ratios / (1 + ratios) - np.log1p(ratios)) / 2
        most = lbfs.max(axis=0)
        return most + np.log(np.exp(lbfs - most).mean(axis=0))


@dataclass(frozen=True)
class Alternatives:
    """What could take one lead's place."""

    lead: int
    evidence: Residuals  # of the lead, given the other leads
    candidates: Array  # the lead is among them
    lbf_against_lead: Array  # of each candidate
    z: Array  # of each candidate, given the other leads
    linked: Array  # all that are in LD with the lead, however much worse they fit
    linked_lbf_against_lead: Array


@dataclass(frozen=True)
class Candidates:
    unit: Array  # candidates x donors
    z: Array
    log_prior: Array  # the log odds of being a cause
    span: Array  # 2 x candidates: the first and the last position of the variants that it is made of


@dataclass(frozen=True)
class _Fit:
    """Some leads, fitted together. The matrices are leads x candidates."""

    in_panel: Array  # correlations
    believed: Array  # the same, without the weak and distant ones
    is_believed: Array  # 0 for those, and 1 for all others
    regression: Array  # of each candidate on the leads, in the panel
    effects: Array


class Search:
    """`tight_ld_error` says how much worse the panel fits the GWAS than its size explains."""

    def __init__(self, candidates: Candidates, tight_ld_error: float) -> None:
        self._candidates = candidates
        self._z = candidates.z
        self._log_prior = candidates.log_prior
        self._tight_ld_error = tight_ld_error
        self._columns: dict[int, Array] = {}
        # The variance of a correlation's error.
        self.ld_error = 1 / candidates.unit.shape[1] + ERROR_FACTOR * tight_ld_error

    def correlations(self, candidate: int) -> Array:
        """With every candidate. Far away, a weak one is only the panel's chance, and is taken to be 0."""
        return self._column(candidate)[1]

    def _column(self, candidate: int) -> Array:
        """3 x candidates: its correlations as the panel has them, as they are believed, and whether they are."""
        if candidate not in self._columns:
            unit, (first, last) = self._candidates.unit, self._candidates.span
            r = unit @ unit[candidate]
            is_far = (first > last[candidate] + LD_REACH) | (last < first[candidate] - LD_REACH)
            is_believed = ~is_far | (r * r >= CLEAR_CHI_SQUARE * self.ld_error)
            self._columns[candidate] = np.array([r, np.where(is_believed, r, 0), is_believed], r.dtype)
        return self._columns[candidate]

    def _fit(self, leads: list[int]) -> _Fit:
        columns = np.array([self._column(lead) for lead in leads], float).reshape(len(leads), 3, len(self._z))
        in_panel, believed, is_believed = columns.transpose(1, 0, 2)
        ridge = LEAD_RIDGE * np.eye(len(leads))
        # With some entries set to 0, the leads must not look more alike than the panel says that they are.
        values, vectors = np.linalg.eigh(believed[:, leads] + ridge)
        values = np.maximum(values, np.linalg.eigvalsh(in_panel[:, leads] + ridge).min(initial=1))
        effects = vectors @ (self._z[leads] @ vectors / values)
        return _Fit(in_panel, believed, is_believed, np.linalg.inv(in_panel[:, leads] + ridge) @ in_panel, effects)

    def given(self, leads: list[int]) -> Residuals:
        """Of every candidate."""
        fit = self._fit(leads)
        fitted = fit.effects @ fit.believed
        conditional_variance = np.maximum(1 - np.einsum("kp,kp->p", fit.regression, fit.in_panel), 1e-4)
        # Each correlation with a lead is a little off, and leaves that much of its effect behind.
        distant_effects = np.maximum(fit.effects**2 - HUGE_Z**2, 0)
        panel_noise = (
            conditional_variance
            * self.ld_error
            * ((fit.effects**2 - distant_effects) @ fit.is_believed + distant_effects.sum())
        )
        tight_ld_noise = TIGHT_LD_NOISE + (TIGHT_LD_NOISE_SHARE + ERROR_FACTOR * self._tight_ld_error) * fitted**2
        # A gene that is a sum of distant leads owes its z to the panel's chance correlations too.
        belief_noise = (1 - conditional_variance) * (fitted - self._z[leads] @ fit.regression) ** 2
        return Residuals(self._z - fitted, conditional_variance, panel_noise + tight_ld_noise + belief_noise)

    def parts(self, leads: list[int], rows: Array) -> Array:
        """Leads x rows: how much of each of these candidates' z each lead explains."""
        fit = self._fit(leads)
        return fit.effects[:, None] * fit.believed[:, rows]

    def find_leads(self) -> list[int]:
        leads: list[int] = []
        for _ in range(MOST_LEADS):
            best, log_odds = self._best(leads)
            if log_odds < LEAST_LOG_ODDS:
                break
            doubted = [lead for lead in leads if self.correlations(best)[lead] ** 2 > LINKED_R2]
            leads.append(best)
            for _ in range(SWEEPS):
                if not self._swap(leads, doubted):
                    break
                doubted = list(leads)
        return leads

    def _best(self, others: list[int]) -> tuple[int, float]:
        """The likeliest further cause, and its log odds. These are lower where the residuals are inflated."""
        evidence = self.given(others)
        log_odds = evidence.lbf(SEARCH_INFLATION) + self._log_prior
        log_odds[others] = -np.inf
        best = int(log_odds.argmax())
        if best in others:  # Every candidate is a lead already.
            return best, -np.inf
        inflation = np.clip(residual_inflation(evidence) ** 0.5, SEARCH_INFLATION, MOST_SEARCH_INFLATION)
        return best, float(evidence[best].lbf(inflation) + self._log_prior[best])

    def _swap(self, leads: list[int], doubted: list[int]) -> bool:
        """Put the best candidate in the place of each doubted lead, or drop it. Return whether any changed."""
        has_changed = False
        for lead in doubted:
            at = leads.index(lead)
            best, log_odds = self._best(leads[:at] + leads[at + 1 :])
            if log_odds < LEAST_LOG_ODDS - 1:  # The margin keeps a lead from coming and going for ever.
                del leads[at]
                has_changed = True
            elif best != lead:
                leads[at] = best
                has_changed = True
        return has_changed

    def alternatives(self, lead: int, leads: list[int]) -> Alternatives:
        others = [other for other in leads if other != lead]
        evidence = self.given(others)
        lbf = evidence.lbf(SEARCH_INFLATION)
        fit = self._fit(others)
        partial = self._column(lead)[0] - fit.regression[:, lead] @ fit.in_panel
        is_candidate = partial**2 > CANDIDATE_R2 * evidence.conditional_variance * evidence.conditional_variance[lead]
        is_candidate &= self.correlations(lead) != 0
        is_candidate[others] = False
        is_candidate[lead] = True
        linked = np.flatnonzero(is_candidate)
        # In a strong signal, the panel's error leaves more candidates in the race.
        least_lbf = lbf[lead] - CANDIDATE_LBF * (1 + self.ld_error * evidence.residual[lead] ** 2)
        candidates = linked[lbf[linked] > least_lbf]
        lbf -= lbf[lead]
        z = evidence[candidates].conditional_z()
        return Alternatives(lead, evidence[lead], candidates, lbf[candidates], z, linked, lbf[linked])


def residual_inflation(evidence: Residuals) -> float:
    """The median chi-square of the candidates, over that of the null."""
    return float(np.median(evidence.z() ** 2)) / MEDIAN_CHI_SQUARE
