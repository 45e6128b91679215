"""VCF text. We split the lines ourselves, for parallel reading and exact error messages; cyvcf2 parses all calls
that the fast path declines."""

import re
import tempfile
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebtwas.errors import InputError
from ebtwas.formats import bgzf, line_ranges
from ebtwas.formats.files import first_bytes, read_lines
from ebtwas.formats.genotypes.calls import Variant, variant_table
from ebtwas.formats.genotypes.conventions import DOSAGE_FIELDS, imputation_r2, passes
from ebtwas.formats.genotypes.index import Index, Span, Wanted, index_of, read_spans
from ebtwas.formats.genotypes.vcf_records import BadRecord, RecordOptions, open_vcf, record_codes
from ebtwas.formats.tables.numbers import POSITION_DIGITS

FIXED_FIELDS = 9  # CHROM to FORMAT, before the samples
# With this header, faults in INFO and undeclared contigs or tags, which do not touch a dosage, cannot stop a run.
PLAIN_HEADER = (
    "##fileformat=VCFv4.2\n##contig=<ID=1>\n"
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    + "".join(f'##FORMAT=<ID={key},Number=.,Type=Float,Description="">\n' for key in (*DOSAGE_FIELDS, "AP2"))
    + "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"
)


class BadLine(Exception):
    def __init__(self, index: int, line: bytes, problem: str) -> None:
        self.index = index
        self.problem = problem
        self.site = ":".join(field[:30].decode("ascii", "replace") for field in line.split(b"\t", 2)[:2])


class VcfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]
        self.chromosomes: list[str] = []  # as declared; empty when the header does not say
        lines = read_lines(path)
        for number, line in lines:
            if contig := re.match(r"##contig=<(?:.*,)?ID=([^,>]+)", line):
                self.chromosomes.append(contig[1])
            elif line.startswith("#CHROM"):
                if "\t" not in line:
                    raise InputError(f"{path}, line {number}: the columns are not separated by tabs. Use tabs.")
                self.samples = _samples_of(line)
                break
            elif line.strip() and not line.startswith("#"):
                raise InputError(
                    f"{path}, line {number}: data before a #CHROM line. Give a VCF, BCF, BGEN, .bed or .pgen."
                )
        else:
            raise InputError(f"{path} has no #CHROM line. Give a VCF with its header.")
        first = next((line for _, line in lines if line.strip()), None)
        if first is None:
            self.chromosomes = []
        elif self.chromosomes:
            self.chromosomes.append(first.split("\t")[0])
        self._index = index_of(path) if bgzf.is_block(first_bytes(path)) else None

    def pieces(self, wanted: Wanted | None) -> Sequence[tuple[int, int] | list[Span]]:
        """Ranges of bytes, or what the index gives for the wanted positions."""
        if wanted is not None and self._index:
            index = Index(self._index)
            if index.names:
                return index.pieces(index.names, wanted)
        return line_ranges.split(self.path)

    def _chunks(self, piece: tuple[int, int] | list[Span]) -> Iterator[bytes]:
        if isinstance(piece, tuple):
            yield from line_ranges.read_chunks(self.path, *piece)
            return
        rest = b""
        for blocks in read_spans(self.path, piece):
            lines, newline, rest = b"".join([rest, *blocks]).rpartition(b"\n")
            yield lines + newline
        yield rest + b"\n"

    def read(
        self, piece: tuple[int, int] | list[Span], reading: RecordOptions, counts: Counter[str]
    ) -> Iterator[pa.Table]:
        from ebtwas.formats.genotypes import vcf_fast

        lines_before = 0
        for chunk in self._chunks(piece):
            parsed = vcf_fast.parse(chunk, len(self.samples), reading, counts)
            try:
                self._require_same_samples(parsed.declined)
                origins, variants = parse_slowly(parsed.declined, len(self.samples), reading, counts)
            except BadLine as bad:
                if isinstance(piece, list):
                    raise InputError(f"{self.path}, record {bad.site}: {bad.problem}.") from None
                number = line_ranges.first_line_number(self.path, piece[0]) + lines_before + bad.index
                raise InputError(f"{self.path}, line {number} ({bad.site}): {bad.problem}.") from None
            lines_before += parsed.n_lines
            yield parsed.with_others(origins, variants)

    def _require_same_samples(self, lines: list[tuple[int, bytes]]) -> None:
        """Files that were joined with `cat` repeat their header."""
        for index, line in lines:
            text = line.lstrip(BOM_UTF8)
            if text.startswith(b"#CHROM") and _samples_of(text.decode("utf-8", "ebtwas-legacy")) != self.samples:
                problem = "a second header, with other samples or another order. Give the parts as files of their own"
                raise BadLine(index, line, problem)


def _samples_of(header: str) -> list[str]:
    return header.rstrip().split("\t")[FIXED_FIELDS:]


def parse_slowly(
    lines: list[tuple[int, bytes]], n_samples: int, reading: RecordOptions, counts: Counter[str]
) -> tuple[list[int], pa.Table]:
    """The variants of these numbered lines, and the line that each came from."""
    records = [
        (index, line.rstrip()) for index, line in lines if line.strip() and not line.lstrip(BOM_UTF8).startswith(b"#")
    ]
    origins: list[int] = []
    variants: list[Variant] = []
    if not records:
        return origins, variant_table(variants)
    with tempfile.TemporaryFile() as scratch:
        scratch.write((PLAIN_HEADER + "".join(f"\t{sample}" for sample in range(n_samples)) + "\n").encode())
        sites = []
        for index, line in records:
            site, calls = _split_line(index, line, n_samples)
            sites.append(site)
            # cyvcf2 sees only the calls, behind a made-up site.
            scratch.write(b"1\t1\t.\tA\tC\t.\t.\t.\t" + calls + b"\n")
        scratch.seek(0)
        reader = open_vcf(f"/dev/fd/{scratch.fileno()}")
        for (index, line), (chrom, pos, name, ref, alt, _, filters, info) in zip(records, sites, strict=True):
            alts = [] if alt == "." else alt.upper().split(",")
            try:
                codes, ploidy = record_codes(next_record(reader), chrom, len(alts), reading, counts)
            except BadRecord as bad:
                raise BadLine(index, line, str(bad)) from None
            if not alts:  # It has a row of codes only with `keep_monomorphic`.
                ref, alts = "", [ref.upper()]
            for number, (allele, row) in enumerate(zip(alts, codes, strict=False)):
                origins.append(index)
                r2 = imputation_r2(info, number) if reading.with_r2 else np.nan
                variants.append(Variant(chrom, int(pos), name, ref.upper(), allele, passes(filters), ploidy, row, r2))
        reader.close()
    return origins, variant_table(variants)


def next_record(reader: Iterator[object]) -> object:
    try:
        return next(reader)
    except Exception:  # cyvcf2 raises a bare Exception, or stops early, where htslib rejects a record.
        raise BadRecord(
            "the calls are not valid. Write GT like 0/1 and DS as a number, one entry per FORMAT key"
        ) from None


def _split_line(index: int, line: bytes, n_samples: int) -> tuple[list[str], bytes]:
    n_fields = line.count(b"\t") + 1
    expected = FIXED_FIELDS + n_samples
    if n_fields != expected:
        problem = f"{n_fields} fields, but the header has {expected}. Mend the record or copy the file again"
        raise BadLine(index, line, problem)
    *site, calls = line.split(b"\t", FIXED_FIELDS - 1)  # FORMAT stays with the calls.
    if not (site[1].isdigit() and len(site[1]) <= POSITION_DIGITS and all(site[:5])) or b"\0" in line:
        raise BadLine(index, line, "CHROM, POS, ID, REF or ALT is not valid. Mend the record")
    keys = calls[: calls.index(b"\t")].split(b":")
    if keys[0] == b"GT":  # From VCF 4.4 on, the first allele may have a phasing mark too.
        calls = calls.replace(b"\t|", b"\t").replace(b"\t/", b"\t")
    # cyvcf2 holds alleles in 16 bits, where a huge number would wrap round to a valid one.
    huge_allele = keys[0] == b"GT" and re.search(rb"\t[^\t:]*\d{4}", calls)
    if b"\t\t" in calls or len(set(keys)) < len(keys) or b"GT" in keys[1:] or huge_allele:
        raise BadLine(index, line, "FORMAT or a call is not valid. Put GT first, and write ./. for a missing call")
    return [field.decode("utf-8", "ebtwas-legacy") for field in site], calls
