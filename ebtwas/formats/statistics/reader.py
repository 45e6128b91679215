"""Open a file of statistics, say how it is read, and stream its rows."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebtwas.arrays import Array
from ebtwas.errors import InputError, counted, examples
from ebtwas.formats.gene_names import NO_NAMES
from ebtwas.formats.statistics.alleles import choose_alleles
from ebtwas.formats.statistics.cells import CHECKED_ROWS, matches
from ebtwas.formats.statistics.contradictions import LEAST_STRONG_ROWS
from ebtwas.formats.statistics.frequencies import choose_frequency, keep_minor_only, may_be_minor
from ebtwas.formats.statistics.naming import Columns, propose_columns
from ebtwas.formats.statistics.roles import NAMEABLE, ROLES, flag, setting
from ebtwas.formats.statistics.sample_sizes import choose_size
from ebtwas.formats.statistics.source import Source
from ebtwas.formats.statistics.z_scores import choose_z, is_a_floor, strong_ratios
from ebtwas.formats.tables.columns import Chunk
from ebtwas.settings import Settings

ADDITIVE = "^ADD(-CONDTL)?(-WGR.*)?$"  # as PLINK and REGENIE name the test of the dosage
# Under the null nine in ten statistics have p above 0.1. Even in a strong locus a good share of them do.
WEAK_Z, LEAST_WEAK_SHARE = 1.645, 0.02
# A milder cut leaves a hole around zero instead. Under the null a fifth of the weak rows lie in it. Rows in LD move
# together, so it takes many to trust a hole.
CENTRAL_Z, LEAST_CENTRAL_SHARE, HOLE_ROWS = 0.25, 0.005, 200
BIN_WIDTH, N_BINS = 0.005, 700
LEAST_CUT_Z = 0.05  # A smaller hole may come from rounding, and does no harm.
STRAY_SHARE = 0.002  # of the rows, which may lie in the hole all the same
N_BANDS, LEAST_IN_A_BAND = 5, 6  # from the cut to twice its z
# The strong rows' z may differ this much from what their p implies. That moves a p of 1e-8 by a factor of 5.
MOST_Z_ERROR = 0.05
KEPT_RATIOS = 10_000
MOST_UNUSABLE = 0.2  # of the rows. Constant and rare variants leave fewer without a test.


@dataclass(frozen=True)
class Reading:
    """What the user says about a file."""

    columns: Mapping[str, str] = field(default_factory=dict)  # by role
    ignore_frequencies: bool = False

    @staticmethod
    def of(settings: Settings) -> "Reading":
        named = {role: getattr(settings, setting(role)) for role in NAMEABLE}
        return Reading({role: name for role, name in named.items() if name}, settings.ignore_frequencies)


@dataclass(frozen=True)
class StatisticsRows:
    chunk: Chunk
    z: Array  # of the effect allele; NaN where a row has no usable statistic
    n: Array  # NaN where it is not known


@dataclass
class Tally:
    """What the rows that were read say about the whole file."""

    counts: Counter[str] = field(default_factory=Counter)
    n_usable: int = 0
    n_unusable: int = 0
    n_nameless: int = 0
    n_weak: int = 0
    n_central: int = 0
    n_strong_lost: int = 0
    largest: float = 0  # |z|
    n_largest: int = 0  # the rows that have it
    histogram: Array = field(default_factory=lambda: np.zeros(N_BINS + 1, int))  # of |z|
    ratios: list[float] = field(default_factory=list)  # in some strong rows, |z| over what the p-value implies

    def add(self, z: Array, n_strong_lost: int) -> None:
        size = np.abs(z[~np.isnan(z)])
        self.n_usable += len(size)
        self.n_unusable += len(z) - len(size)
        self.n_weak += int((size < WEAK_Z).sum())
        self.n_central += int((size < CENTRAL_Z).sum())
        self.n_strong_lost += n_strong_lost
        self.histogram += np.bincount(np.minimum(size / BIN_WIDTH, N_BINS).astype(int), minlength=N_BINS + 1)
        if size.max(initial=0) > self.largest:
            self.largest, self.n_largest = float(size.max()), 0
        self.n_largest += int((size == self.largest).sum())

    def selection(self) -> str:
        """What shows that the rows were chosen by significance, if they were."""
        if self.n_usable >= CHECKED_ROWS and self.n_weak < LEAST_WEAK_SHARE * self.n_usable:
            return f"{self.n_weak:,} of its {self.n_usable:,} rows have p above 0.1"
        if self.n_weak >= HOLE_ROWS and self.n_central < LEAST_CENTRAL_SHARE * self.n_weak:
            return f"{self.n_central:,} of its {self.n_usable:,} rows have p above 0.8"
        return self._cut()

    def _cut(self) -> str:
        """Below any cut there is a hole, and above it rows of every size. Rows in LD would only make clumps."""
        below = np.cumsum(self.histogram)
        edge = int(np.searchsorted(below, STRAY_SHARE * self.n_usable, side="right"))
        if not LEAST_CUT_Z <= edge * BIN_WIDTH <= WEAK_Z:
            return ""
        bands = np.diff(below[np.linspace(edge - 1, 2 * edge - 1, N_BANDS + 1).astype(int)])
        if bands.min() < LEAST_IN_A_BAND or below[edge - 1] > bands.sum() / 20:
            return ""
        p = math.erfc(edge * BIN_WIDTH / math.sqrt(2))
        return f"{below[edge - 1]:,} of its {self.n_usable:,} rows have p above {p:.2g}"


class StatisticsFile:
    """Opening reads the header and the first rows, and decides from them how every row is read."""

    def __init__(self, path: Path, reading: Reading, *, is_eqtl: bool) -> None:
        self.path = path
        self._is_eqtl = is_eqtl
        self._source = Source(path, is_eqtl=is_eqtl)
        columns = propose_columns(self._source, reading.columns, is_eqtl=is_eqtl)
        if is_eqtl and "gene" not in columns:
            raise columns.refusal(
                f"no column names the gene. If one does, give it as {flag('gene')}. If the file is of one gene or "
                "protein, add a column gene_id with its name, and join the files of a tissue"
            )
        _keep_to_one_test(columns)
        self.alleles = choose_alleles(columns)
        choose_frequency(columns)
        if reading.ignore_frequencies:
            keep_minor_only(columns)
        self.frequency_may_be_minor = may_be_minor(columns)
        self.size = choose_size(columns)
        self.z = choose_z(columns, self.size.read(columns.rows()))
        first_sites = self.alleles.sites(columns.rows())
        self.first_chromosomes: list[str] = first_sites["chrom"].unique().to_pylist()
        self.unused = [columns.header[at] for at in columns.unused()]
        columns.drop("ref", "alt")
        self.header = columns.header
        self.layout = self._layout_name(columns)
        self.warnings = columns.warnings
        self._at = columns.at

    def _layout_name(self, columns: Columns) -> str:
        if self._source.assumed:
            return f"{self._source.assumed.name}, without its header line"
        return columns.layout.name if columns.layout else ""

    def __contains__(self, role: str) -> bool:
        return role in self._at

    def heading(self, role: str) -> str:
        return self.header[self._at[role]]

    @property
    def size_description(self) -> str:
        if self.size.counts_people:
            return self.size.description
        return f"not known: {self.size.why_not}" if self.size.why_not else "not given"

    @property
    def description(self) -> str:
        """The three choices on which every result depends."""
        return (
            f"the effect allele is {self.alleles.description}; z is {self.z.description}; N is {self.size_description}"
        )

    @property
    def roles(self) -> dict[str, str]:
        """The column taken for each role, by what it holds."""
        return {role.content: self.heading(name) for name, role in ROLES.items() if name in self._at}

    def notes(self) -> list[str]:
        """How the file is read, for the log."""
        roles = "; ".join(f"{content}: {heading}" for content, heading in self.roles.items())
        notes = [self.description, f"columns: {roles}"]
        if self.layout:
            notes.insert(0, f"the layout is that of {self.layout}")
        return notes

    def lacks_size(self) -> str:
        why = f" ({self.size.why_not})" if self.size.why_not else ""
        return (
            f"{self.path} implies no sample size{why}. Give --sample-sizes, a table of tissue and n; or {flag('n')}, "
            "if a column counts people."
        )

    def read(self, tally: Tally) -> Iterator[StatisticsRows]:
        traits: set[str] = set()
        for chunk in self._source.read(self._at):
            tally.counts["rows read"] += len(chunk)
            if "test" in chunk:
                additive = matches(chunk.text("test"), ADDITIVE)
                tally.counts["rows dropped: TEST is not ADD"] += int((~additive).sum())
                chunk = chunk.filter(additive)
            if "gene" in chunk:
                chunk = _with_genes(chunk, tally)
            if "trait" in chunk:
                traits.update(pc.unique(chunk.text("trait")).to_pylist())
                self._require_one_trait(traits)
            if len(chunk):
                n = self.size.read(chunk)
                scores = self.z.read(chunk, n)
                tally.add(scores.z, scores.n_strong_lost)
                if not self._is_eqtl and len(tally.ratios) < KEPT_RATIOS:  # An eQTL's z is a t, and is read as one.
                    tally.ratios += strong_ratios(chunk, scores.z).tolist()
                yield StatisticsRows(chunk, scores.z, n)

    def _require_one_trait(self, traits: set[str]) -> None:
        if len(traits) > 1:
            raise InputError(
                f"{self.path} holds several traits in column {self.heading('trait')} ({examples(sorted(traits))}), so "
                "every variant comes twice or more. Give one trait a file."
            )

    def losses(self, tally: Tally) -> list[str]:
        """Warnings, if many rows have no statistic, or the file does not say how strong its strongest are."""
        cure = "Results at those loci are too weak. Give a file with z, with standard errors, or with -log10 p."
        warnings = []
        if tally.n_unusable > MOST_UNUSABLE * (tally.n_usable + tally.n_unusable):
            warnings.append(
                f"{self.path}: {tally.n_unusable:,} rows have no usable statistic, and only {tally.n_usable:,} have. "
                f"z is {self.z.description}; check that these are the right columns."
            )
        if tally.n_nameless:
            warnings.append(
                f"{self.path}: {counted(tally.n_nameless, 'row')} with no name in column {self.heading('gene')}, such "
                f"as NA, cannot be used. If another column names their traits, give it as {flag('gene')}."
            )
        if tally.n_strong_lost:
            warnings.append(
                f"{self.path}: the strongest rows are lost: {counted(tally.n_strong_lost, 'row')} with a p-value of 0, "
                f"or the like, and no other statistic. {cure}"
            )
        if len(tally.ratios) >= LEAST_STRONG_ROWS and abs((ratio := float(np.median(tally.ratios))) - 1) > MOST_Z_ERROR:
            warnings.append(
                f"{self.path}: in the strongest rows, z is {ratio:.0%} of what the p-value implies. If the p-value is "
                f"the one to trust, as that of a t-test, a saddlepoint or Firth's test is, give it as "
                f"{flag('log10p' if 'log10p' in self else 'p')}."
            )
        # Rows in perfect LD tie too, but not at the very end of what a float or R's printing can hold.
        if self.z.sources[0] == "p" and tally.n_largest > 1 and is_a_floor(tally.largest):
            warnings.append(
                f"{self.path}: the strongest rows are cut: {tally.n_largest:,} have the same least p-value. {cure}"
            )
        return warnings


def _with_genes(chunk: Chunk, tally: Tally) -> Chunk:
    """A row without a gene goes by its probe, as SMR's rows of methylation do. Without that too, it is dropped."""
    no_names = pa.array(NO_NAMES)
    is_nameless = pc.is_in(chunk.text("gene"), no_names)
    if not pc.any(is_nameless).as_py():
        return chunk
    genes = pc.if_else(is_nameless, chunk.text("probe"), chunk.text("gene"))
    chunk = replace(chunk, table=chunk.table.set_column(chunk.table.column_names.index("gene"), "gene", genes))
    is_named = ~pc.is_in(genes, no_names).to_numpy(zero_copy_only=False)
    tally.n_nameless += int((~is_named).sum())
    return chunk.filter(is_named)


def notes_on(files: Iterable[StatisticsFile]) -> list[str]:
    """How the files are read, once for all that are read alike."""
    return said_once([f"{file.path}: {note}" for file in files for note in file.notes()])


def said_once(messages: Sequence[str]) -> list[str]:
    """Of messages like "FILE: words", one for each kind. Those that differ only in their numbers are of a kind."""
    kinds: dict[str, list[str]] = {}
    for message in messages:
        words = message.partition(": ")[2] or message
        kinds.setdefault(re.sub(r"\b\d[\d,.]*", "", words), []).append(message)
    said = []
    for first, *others in kinds.values():
        n_others = len(set(others) - {first})
        said.append(f"{first} (likewise in {counted(n_others, 'other file')})" if n_others else first)
    return said


def _keep_to_one_test(columns: Columns) -> None:
    """PLINK and REGENIE write a row for each covariate too. The checks must not see those."""
    if columns.is_eqtl:
        columns.drop("trait")  # There the traits are the genes.
    if "test" not in columns:
        return
    additive = matches(columns.cells(columns.at["test"]), ADDITIVE)
    if matches(columns.cells(columns.at["test"]), "^ADDx").any():
        columns.warnings.append(
            f"{columns.path}: its model has interactions, so each ADD row is the effect where every covariate is 0. "
            "Give results without interactions."
        )
    if matches(columns.cells(columns.at["test"]), "^ADD-CONDTL").any():
        columns.warnings.append(
            f"{columns.path}: its tests are conditional (ADD-CONDTL). If they are so on variants, then those variants' "
            "signals are missing, and LD does not fit their neighbours."
        )
    if columns.is_eqtl and not additive.any():
        columns.drop("test")
    else:
        columns.sample = columns.sample.filter(additive)
