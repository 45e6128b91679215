"""Each row's z-score, from the most precise statistic that the file has.

A z-score can come from a z column, from the effect over its standard error, or from p and the effect's sign. The first
of these is used, and a row that lacks it takes the next. But old files print effects with two or three decimals. Where
that rounding explains how two sources differ, the size of z is taken from the finer one.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri_exp

from ebtwas.arrays import Array
from ebtwas.formats.statistics.cells import (
    CHECKED_ROWS,
    MISSING_CODES,
    MOST_DISAGREEING,
    matches,
    median,
    positive_numbers,
    without_text,
    written_signs,
)
from ebtwas.formats.statistics.contradictions import (
    STRONG_Z,
    judge_signs,
    judge_strong_rows,
    refuse_contradictions,
    refuse_odds_as_effects,
)
from ebtwas.formats.statistics.naming import STATISTICS, Columns
from ebtwas.formats.statistics.roles import flag
from ebtwas.formats.statistics.rounding import Rounding
from ebtwas.formats.tables.columns import Chunk

SOURCES = ("z", "ratio", "r2", "p")
# A z-score that is off by less than this moves a gene's p-value by a few percent at most.
NOTICEABLE_ERROR = 0.01
COARSE_ERROR = 0.1  # This much doubles a p-value near genome-wide significance, and is worth a warning.
SLACK = 0.02  # a share of z, since p may come from a t distribution or a likelihood ratio
STRONG_LOG_P = np.log(5e-8)
WEAK_Z = 0.5  # An effect that was rounded to zero has no sign, and stands for z = 0 only if p puts z below this.


@dataclass(frozen=True)
class ZScores:
    z: Array  # NaN where a row has no usable statistic
    n_strong_lost: int  # such rows that have p = 0, or the like


@dataclass(frozen=True)
class ZRule:
    sources: tuple[str, ...]  # those that the file has, in the order in which they are tried
    description: str
    finer: str = ""  # the source that the size of z is taken from, where rounding spoils the first
    rounding: dict[str, Rounding] = field(default_factory=dict)  # by role
    is_signed_apart: bool = False  # The statistic is never negative, and the user named a column of signs.

    def read(self, chunk: Chunk, n: Array) -> ZScores:
        z = _z_from(self.sources[0], chunk, n)
        if self.finer:
            z = self._refined(z, chunk, n)
        for source in self.sources[1:]:
            lacking = ~np.isfinite(z)
            if lacking.any():
                z[lacking] = _z_from(source, chunk.filter(lacking), n[lacking])
        if self.is_signed_apart:
            z = np.abs(z) * written_signs(chunk.text("sign"))
        lacking = ~np.isfinite(z)
        z[lacking] = np.nan
        return ZScores(z, _count_strong(chunk.filter(lacking)) if lacking.any() else 0)

    def _refined(self, z: Array, chunk: Chunk, n: Array) -> Array:
        size, is_within, is_finer = compare(self.sources[0], self.finer, chunk, n, self.rounding)
        sign = np.where(z == 0, _signs(chunk), np.sign(z))
        return np.where(is_within & is_finer, _signed(size, sign), z)


def choose_z(columns: Columns, n: Array) -> ZRule:
    """`n` holds the sample sizes of the first rows."""
    _set_aside_empty_columns(columns)
    _set_aside_errors_of_odds(columns)
    sources = _sources(columns)
    signed = next((role for role in ("beta", "odds", "sign") if role in columns), None)
    if not sources and signed:
        raise columns.refusal(
            f"no standard error or p-value is known to go with column {columns.heading(signed)}. "
            f"Give {flag('se')}, {flag('p')} or {flag('log10p')}"
        )
    if not sources:
        effect = f"{flag('beta')} or {flag('odds')}"
        raise columns.refusal(f"no signed statistic. Give {flag('z')}; or {effect}, with {flag('se')} or {flag('p')}")
    rows = columns.rows()
    refuse_odds_as_effects(rows, _unless_coded_missing(rows, "beta"))
    if _has_another_test(columns, sources):
        sources = ("p", *(source for source in sources if source != "p"))
    first = sources[0]
    description = _describe(first, columns)
    rounding = {role: Rounding.of(without_text(rows, role).numbers(role)) for role in STATISTICS if role in rows}
    is_named = any(role in columns.named for role in ("z", "se"))
    finer = "" if is_named else _finer_source(sources, rows, n, rounding)
    if finer:
        description = f"{_describe(finer, columns)}, since {description} is rounded more"
    is_signed_apart = "sign" in columns.named and not (_z_from(first, rows, n) < 0).any()
    if is_signed_apart:
        description += f", signed by column {columns.heading('sign')}"
    rule = ZRule(sources, description, finer, rounding, is_signed_apart)
    z = rule.read(rows, n).z
    refuse_contradictions(
        rows, z, written_signs(rows.text("sign")) if is_signed_apart else effects(rows), size_from_p(rows)
    )
    judge_signs(columns, z)
    if columns.is_eqtl:
        judge_strong_rows(columns, z, size_from_p(rows))
    if not finer and len(rows) >= CHECKED_ROWS:
        _warn_if_coarse(columns, first, rounding)
    return rule


def _has_another_test(columns: Columns, sources: tuple[str, ...]) -> bool:
    """With `--firth`, REGENIE's SE may be Wald's, while its CHISQ and LOG10P are of the test that it trusts."""
    if sources[0] != "ratio" or "log10p" not in columns or "se" in columns.named or columns.find("chisq") is None:
        return False
    rows = columns.rows()
    chi_square = without_text(columns.sample, str(columns.find("chisq"))).numbers(str(columns.find("chisq")))
    is_corrected = chi_square > 4  # Firth's test is used below a p of 0.05.
    wald = np.abs(_z_from("ratio", rows, np.empty(0)))[is_corrected]
    return bool((np.abs(wald / np.sqrt(chi_square[is_corrected]) - 1) > SLACK).sum() > max(len(wald) / 10, 2))


def strong_ratios(chunk: Chunk, z: Array) -> Array:
    """In the strong rows that have a p-value, |z| over what that implies."""
    may_be_strong = np.abs(z) > STRONG_Z / 2  # The others' p-values are not worth reading.
    if not may_be_strong.any():
        return np.empty(0)
    size, z = size_from_p(chunk.filter(may_be_strong)), np.abs(z[may_be_strong])
    # Programs stop at a p of 2.2e-16 or 1e-300, and z goes on.
    counts = (size > 0) & ~is_a_floor(size) & (np.maximum(size, z) > STRONG_Z)
    return z[counts] / size[counts]


def is_a_floor(z: Array | float) -> Array:
    """Whether this is the z of a p-value at which programs stop: 2.2e-16, or one of 1e-300 to 5e-324."""
    return np.asarray(((z > 8.2) & (z < 8.23)) | ((z > 37) & (z < 38.6)))


def _set_aside_empty_columns(columns: Columns) -> None:
    """A p-value column that holds something else does no harm if it is not needed."""
    rows = columns.rows()
    if "p" in columns and "p" not in columns.named:
        p = positive_numbers(without_text(rows, "p"), "p")
        if ((p < 0) | (p > 1.001)).any() and set(_sources(columns)) - {"p"}:
            columns.drop("p")
    # GWAS-VCF and the GWAS Catalog have columns for every statistic, and fill some.
    for role, spare in (("z", ("se", "p", "log10p")), ("beta", ("odds",))):
        is_empty = role in rows and np.isnan(rows.numbers(role)).all()
        if is_empty and any(np.isfinite(without_text(rows, other).numbers(other)).any() for other in spare):
            columns.drop(role)


def _set_aside_errors_of_odds(columns: Columns) -> None:
    """Some programs give the error of the odds ratio itself, which is that of its log times the odds ratio."""
    if "beta" in columns or "se" in columns.named or not {"odds", "se"} <= columns.at.keys():
        return
    rows = columns.rows()
    size = size_from_p(rows)
    ratio = np.abs(_z_from("ratio", rows, np.empty(0)))
    is_known = np.isfinite(size) & np.isfinite(ratio)
    as_log, as_odds = (np.abs(z - size)[is_known].sum() for z in (ratio, ratio * rows.numbers("odds")))
    if is_known.sum() >= CHECKED_ROWS and as_odds < as_log / 2:
        columns.drop("se")


def _sources(columns: Columns) -> tuple[str, ...]:
    has_effect = "beta" in columns or "odds" in columns
    available = {
        "z": "z" in columns,
        "ratio": has_effect and "se" in columns,
        "r2": has_effect and "r2" in columns,
        "p": ("p" in columns or "log10p" in columns) and (has_effect or "sign" in columns),
    }
    sources = tuple(source for source in SOURCES if available[source])
    if sources == ("z",) and ("p" in columns or "log10p" in columns):
        return ("z", "p")  # for its precision; z gives the sign
    return sources


def _describe(source: str, columns: Columns) -> str:
    if source == "z":
        return f"column {columns.heading('z')}"
    signed = next(role for role in ("beta", "odds", "sign", "z") if role in columns)
    effect = f"log({columns.heading(signed)})" if signed == "odds" else columns.heading(signed)
    if source == "ratio":
        return f"{effect} / {columns.heading('se')}"
    if source == "p" and "log10p" in columns:
        source = "log10p"
    return f"from {columns.heading(source)}, with the sign of {effect}"


def effects(chunk: Chunk) -> Array:
    """Betas, or else log odds ratios."""
    effect = _unless_coded_missing(chunk, "beta")
    if "odds" in chunk and np.isnan(effect).any():
        odds = positive_numbers(chunk, "odds")
        chunk.refuse(odds < 0, "odds", f"is not an odds ratio. If it is a log odds ratio, give {flag('beta')}")
        effect = np.where(np.isnan(effect), np.log(np.where(odds > 0, odds, np.nan)), effect)
    return effect


def standard_errors(chunk: Chunk) -> Array:
    se = positive_numbers(chunk, "se")
    chunk.refuse(se < 0, "se", f"is not a standard error. Give the right {flag('se')}")
    return se


def _unless_coded_missing(chunk: Chunk, role: str) -> Array:
    """An effect of -9 can be real. It is the code for a missing one where the row's SE or p has that code too."""
    values = chunk.numbers(role)
    suspect = np.isin(values, MISSING_CODES)
    if not suspect.any():
        return values
    is_coded = np.zeros(len(chunk), bool)
    for other in ("se", "p"):
        is_coded |= without_text(chunk, other).numbers(other) == values
    return np.where(suspect & is_coded, np.nan, values)


def _z_from(source: str, chunk: Chunk, n: Array) -> Array:
    if source == "z":
        return _unless_coded_missing(chunk, "z").copy()
    with np.errstate(invalid="ignore", divide="ignore"):
        if source == "ratio":
            se = standard_errors(chunk)
            return effects(chunk) / np.where(se > 0, se, np.nan)
        if source == "r2":
            r2 = chunk.numbers("r2")
            return np.sign(effects(chunk)) * np.sqrt((n - 2) * r2 / (1 - r2))
    return _signed(size_from_p(chunk), _signs(chunk))


def _signed(size: Array, sign: Array) -> Array:
    return np.where((sign == 0) & (size > WEAK_Z), np.nan, sign * size)


def _signs(chunk: Chunk) -> Array:
    effect = effects(chunk)
    # A program that prints -0.000 prints 0.000 only for positive effects.
    keeps_sign_of_zero = (np.signbit(effect) & (effect == 0)).any()
    sign = np.copysign(np.isfinite(effect), effect) if keeps_sign_of_zero else np.sign(effect)
    sign[np.isnan(effect)] = np.nan
    if "sign" in chunk:
        sign = np.where(np.isnan(effect) | (effect == 0), written_signs(chunk.text("sign")), sign)
    return sign


def _log_p(chunk: Chunk) -> Array:
    # METAL writes log10(p), and the others its negative.
    log_p = -np.abs(without_text(chunk, "log10p").numbers("log10p")) * np.log(10)
    if "p" in chunk:
        chunk = without_text(chunk, "p")
        given = ~np.isin(chunk.numbers("p"), MISSING_CODES) & np.isnan(log_p)
        log_p[given] = chunk.filter(given).log_probabilities("p")
    return log_p


def size_from_p(chunk: Chunk) -> Array:
    """|z|; NaN where p is missing or 0."""
    size = -ndtri_exp(_log_p(chunk) - np.log(2))
    return np.where(np.isfinite(size), size, np.nan)


def _count_strong(chunk: Chunk) -> int:
    is_strong = _log_p(chunk) < STRONG_LOG_P
    is_strong |= matches(chunk.text("p"), "^<") | matches(chunk.text("log10p"), "^>")
    return int((is_strong | np.isinf(chunk.numbers("z"))).sum())


def _size_and_error(source: str, chunk: Chunk, n: Array, rounding: dict[str, Rounding]) -> tuple[Array, Array]:
    """|z| by this source, and the most by which rounding can have moved it."""
    if source == "p":
        size = size_from_p(chunk)
        role = "log10p" if "log10p" in chunk else "p"
        values = without_text(chunk, role).numbers(role)
        error = rounding[role].error(values)
        if role == "p":
            log_error = np.where(
                values > 1e-290, error / np.maximum(values, 1e-290), 5 * 10.0 ** -rounding[role].digits
            )
        else:
            log_error = error * np.log(10)
        return size, log_error / np.maximum(size, 0.8)  # log p falls by at least 0.8, and by at least z, a unit of z
    size = np.abs(_z_from(source, chunk, n))
    if source == "z":
        return size, rounding["z"].error(size)
    if source == "r2":
        return size, np.zeros(len(size))
    se = standard_errors(chunk)
    se_error = rounding["se"].error(se)
    return size, (_effect_error(chunk, rounding) + size * se_error) / np.maximum(se - se_error, 1e-300)


def _effect_error(chunk: Chunk, rounding: dict[str, Rounding]) -> Array:
    if "beta" in chunk:
        return rounding["beta"].error(chunk.numbers("beta"))
    odds = chunk.numbers("odds")
    return rounding["odds"].error(odds) / np.where(odds > 0, odds, np.nan)


def compare(
    first: str, second: str, chunk: Chunk, n: Array, rounding: dict[str, Rounding]
) -> tuple[Array, Array, Array]:
    """|z| by the second source; where rounding explains how the first differs from it; and where it is the finer."""
    size, error = _size_and_error(first, chunk, n, rounding)
    other_size, other_error = _size_and_error(second, chunk, n, rounding)
    is_within = np.abs(size - other_size) <= error + other_error + SLACK * other_size
    return other_size, is_within, other_error < error


def _finer_source(sources: tuple[str, ...], rows: Chunk, n: Array, rounding: dict[str, Rounding]) -> str:
    size, error = _size_and_error(sources[0], rows, n, rounding)
    best, least_error = "", median(error) / 2
    for source in sources[1:]:
        other_size, other_error = _size_and_error(source, rows, n, rounding)
        both = np.isfinite(size) & np.isfinite(other_size)
        if both.sum() < CHECKED_ROWS or not median(other_error) < least_error:
            continue
        is_explained = compare(sources[0], source, rows, n, rounding)[1][both].mean() >= 1 - MOST_DISAGREEING
        if is_explained and min(median(np.abs(size - other_size)), median(error)) > NOTICEABLE_ERROR:
            best, least_error = source, median(other_error)
    return best


def _warn_if_coarse(columns: Columns, source: str, rounding: dict[str, Rounding]) -> None:
    rows = columns.rows()
    if source == "ratio":
        se = standard_errors(rows)
        error = _effect_error(rows, rounding) / np.where(se > 0, se, np.nan)
    elif source == "z":
        error = rounding["z"].error(rows.numbers("z"))
    else:
        return
    if median(error) > COARSE_ERROR:
        columns.warnings.append(
            f"{columns.path}: {_describe(source, columns)} is rounded so much that z is off by up to "
            f"{median(error):.1g}. If the file has an exact p-value, give it as {flag('p')}."
        )
