"""How many people stand behind each row. Only a count of people is taken, and only if the values bear it out."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebtwas.arrays import Array
from ebtwas.formats.statistics.cells import CHECKED_ROWS, matches, median, positive_numbers, without_text
from ebtwas.formats.statistics.frequencies import minor_frequencies
from ebtwas.formats.statistics.naming import Columns
from ebtwas.formats.statistics.roles import flag
from ebtwas.formats.statistics.z_scores import effects, size_from_p, standard_errors
from ebtwas.formats.tables.columns import Chunk

THOUSANDS_MARKS = "its values seem to have a mark between their thousands. Write them without"
SIZE_ROLES = ("n", "cases", "controls", "weight", "neff", "an", "ac", "count")
# Nobody publishes a study of fewer people, or has genotyped more. Counts of studies or of missing calls lie below.
LEAST_GWAS, LEAST_EQTL, MOST_PEOPLE = 50, 10, 50_000_000
# A z-score from a share s of the people correlates with a full one by only sqrt(s) of their LD: 0.7 at this bound.
LEAST_N_SHARE = 0.5
# A trait's units are free, so its errors cannot fix N. But a GWAS that is both this small and a hundred times as
# precise as its size allows a trait of SD 1 is far more likely to count studies.
SMALL_GWAS, MOST_PRECISION = 1000, 100
# A column that would drop this share of the rows must show in their errors: half the people make them 1.4 times as
# large, and we ask for less, since errors also vary with imputation.
MANY_ROWS, LEAST_ERROR_RATIO = 0.2, 1.15


def from_few_people(n: Array) -> Array:
    """Which sample sizes lie far below the upper quartile. NaN does not."""
    known = n[~np.isnan(n)]
    if len(known) == 0:
        return np.zeros(len(n), bool)
    return n < LEAST_N_SHARE * np.quantile(known, 0.75)


@dataclass(frozen=True)
class SizeRule:
    source: str = ""  # a key of `_sources`; blank if the file has none
    description: str = ""
    constant: float = np.nan  # where the header gives the size
    why_not: str = ""  # why a column that looks like the sample size is not used

    @property
    def counts_people(self) -> bool:
        """An effective size only says which rows have fewer people than others."""
        return self.source not in ("", "neff")

    @property
    def is_per_row(self) -> bool:
        """Sizes that are worked out from rounded values differ between rows by that rounding alone."""
        return self.source not in ("count", "r2")

    def read(self, chunk: Chunk) -> Array:
        if self.source in ("", "header"):
            return np.full(len(chunk), self.constant)
        if self.source == "r2":
            return np.full(len(chunk), _size_from_r2(chunk))
        n = positive_numbers(chunk, self.source)
        if self.source == "cases":
            return n + positive_numbers(chunk, "controls")
        if self.source in ("an", "ac"):
            return n / 2
        if self.source == "count":
            maf = minor_frequencies(chunk)
            return n / (2 * np.where(maf > 0, maf, np.nan))
        return n


def choose_size(columns: Columns) -> SizeRule:
    """The first source that its values do not contradict. One that the user names is used whatever they say."""
    _find_plink_count(columns)
    rows = columns.rows()
    why_not = columns.layout.no_size if columns.layout else ""
    chosen = None
    for rule in _sources(columns):
        n = rule.read(rows)
        fault = _fault(n, rule, columns)
        if fault and "n" in columns.named:
            columns.warnings.append(f"{columns.path}: {rule.description} is used as you asked, but {fault}.")
        elif fault:
            why_not = f"{rule.description} is not used, since {fault}"
            cure = "" if why_not.endswith(THOUSANDS_MARKS) else f" If it does count people, give it as {flag('n')}."
            columns.warnings.append(f"{columns.path}: {why_not}.{cure}")
            continue
        if rule.source == "n" and len(n) and matches(columns.cells(columns.at["n"], 1000), r"^\d{1,3}[.,]000$").all():
            columns.warnings.append(
                f"{columns.path}: {rule.description} is read as {median(n):.0f} people. If its mark stands between "
                "thousands, remove that."
            )
        if len(n) == 0 or np.isfinite(n).any() or rule.source == "r2":
            chosen = rule
            break
    if chosen is None:
        chosen = SizeRule(why_not=why_not)
    elif chosen.source == "neff":
        why_not = f"{chosen.description} is an effective size, or half of one, and not a count of people"
        chosen = SizeRule("neff", chosen.description, why_not=why_not)
    needed = ("cases", "controls") if chosen.source == "cases" else (chosen.source,)
    columns.drop(*(role for role in SIZE_ROLES if role not in needed))
    return chosen


def _find_plink_count(columns: Columns) -> None:
    """PLINK 1.9's NMISS counts the people who are not missing. GEMMA's n_miss, with the same label, counts the rest."""
    if "n" not in columns and "NMISS" in columns.header:
        columns.at["n"] = columns.header.index("NMISS")


def _sources(columns: Columns) -> list[SizeRule]:
    """Best first."""
    rules = []
    if "n" in columns:
        rules.append(SizeRule("n", f"column {columns.heading('n')}"))
    if "cases" in columns and "controls" in columns:
        rules.append(SizeRule("cases", f"{columns.heading('cases')} + {columns.heading('controls')}"))
    if "weight" in columns:
        rules.append(SizeRule("weight", f"column {columns.heading('weight')}"))
    if "an" in columns:
        rules.append(_from_allele_number(columns))
    if "count" in columns and any(role in columns for role in ("af", "some_af", "maf")):
        rules.append(SizeRule("count", f"{columns.heading('count')} / (2 maf)"))
    if "r2" in columns and "p" in columns:
        rules.append(SizeRule("r2", f"{columns.heading('r2')} and the p-value"))
    # The PGC's daner files have the numbers of cases and controls in their header, as in FRQ_A_33640.
    groups = [found for name in columns.header if (found := re.fullmatch(r"FRQ_[AU]_(\d+)", name))]
    if len(groups) == 2:
        total = sum(int(group[1]) for group in groups)
        rules.append(SizeRule("header", f"from the numbers in the headings {groups[0][0]} and {groups[1][0]}", total))
    if "neff" in columns:
        rules.append(SizeRule("neff", f"column {columns.heading('neff')}"))
    return rules


def _from_allele_number(columns: Columns) -> SizeRule:
    """An early release of the eQTL Catalogue has the names ac and an on each other's columns."""
    rows = columns.rows()
    an, ac = positive_numbers(rows, "an"), positive_numbers(rows, "ac")
    if (ac > an).sum() <= (ac < an).sum():
        return SizeRule("an", f"{columns.heading('an')} / 2")
    columns.warnings.append(
        f"{columns.path}: {columns.heading('ac')} exceeds {columns.heading('an')}, which a count of alleles cannot. "
        "The two columns are taken to be swapped."
    )
    return SizeRule("ac", f"{columns.heading('ac')} / 2")


def _fault(n: Array, rule: SizeRule, columns: Columns) -> str:
    """Why these cannot be counts of people, if they cannot."""
    typical = median(n)
    if np.isnan(typical):
        return ""
    if rule.source in columns and _have_thousands_marks(columns.cells(columns.at[rule.source], 1000), n):
        return THOUSANDS_MARKS
    if not (LEAST_EQTL if columns.is_eqtl else LEAST_GWAS) <= typical <= MOST_PEOPLE:
        return f"its median of {typical:,.0f} is no plausible number of people"
    rows = columns.rows()
    se = _errors(rows)
    # Errors that are all the same are placeholders.
    if np.isfinite(se).sum() < CHECKED_ROWS or np.nanmin(se) == np.nanmax(se):
        return ""
    maf = minor_frequencies(rows)
    # The error that a genotype of variance 1 would have. A dosage's variance is at most a half.
    unit_se = se * np.sqrt(2 * maf * (1 - maf) if np.isfinite(maf).any() else 0.5)
    precision = 1 / median(unit_se) ** 2 if median(unit_se) > 0 else 0
    # The variance of a log odds ratio is least with as many cases as controls: 4 / N. But some "odds ratios"
    # come from a linear model, with a quarter of that or less, so only a far smaller N is ruled out.
    if "odds" in columns and "beta" not in columns and typical < precision / 20:
        return f"odds ratios this precise need at least {4 * precision:,.0f} people, and its median is {typical:,.0f}"
    if not columns.is_eqtl and typical < SMALL_GWAS and precision > MOST_PRECISION * typical:
        return f"its median is {typical:,.0f}, and the standard errors fit some {precision:,.0f} people"
    if rule.source == "weight" and median(np.abs(n * se**2 - 1)) < 0.02 and (n != np.round(n)).any():
        return "it is the inverse of the effect's variance"
    few = from_few_people(n)
    is_noisier = not median(unit_se[few]) < LEAST_ERROR_RATIO * median(unit_se[~few])
    # The errors of eQTLs differ between genes, whatever their sample size.
    if few.mean() > MANY_ROWS and not is_noisier and not columns.is_eqtl:
        return "the rows where it is small have no larger standard errors than the others"
    return ""


def _have_thousands_marks(cells: pa.Array, n: Array) -> bool:
    """Such as 119.873. A program that prints 358.000 for a count gets only a warning."""
    return bool(matches(cells, r"^[1-9]\d{0,2}[.,]\d{3}$").mean() > 0.5 and (n % 1 > 0).any())


def _errors(rows: Chunk) -> Array:
    """The effects' standard errors, given or implied by p."""
    if "se" in rows:
        se = standard_errors(rows)
    elif "odds" in rows and "p" in rows:
        size = size_from_p(rows)
        se = np.abs(effects(rows)) / np.where(size > 0, size, np.nan)
    else:
        se = np.full(len(rows), np.nan)
    return np.where(se > 0, se, np.nan)


def _size_from_r2(chunk: Chunk) -> float:
    """By bisection, since the p-value of a correlation falls with its degrees of freedom."""
    from scipy.special import betainc

    r2, p = chunk.numbers("r2"), without_text(chunk, "p").numbers("p")
    telling = np.flatnonzero((p > 1e-12) & (p < 0.5) & (r2 > 0) & (r2 < 1))[:100]
    low, high = np.full(len(telling), 1.0), np.full(len(telling), 1e7)
    for _ in range(40):
        middle = np.sqrt(low * high)
        too_few = betainc(middle / 2, 0.5, 1 - r2[telling]) > p[telling]
        low, high = np.where(too_few, middle, low), np.where(too_few, high, middle)
    return median(low) + 2
