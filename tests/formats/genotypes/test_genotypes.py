import gzip
import itertools
import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from genotype_files import read
from helpers import (
    SHARED,
    Cohort,
    assert_same,
    ebtwas,
    flags,
    gt,
    linked_dosages,
    need,
    refused,
    shell,
    table,
    vcf_text,
)
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.errors import InputError
from ebtwas.formats import bgzf, line_ranges
from ebtwas.formats.genotypes import plink, vcf, vcf_fast
from ebtwas.formats.genotypes.calls import SCHEMA, Variant, dosages, variant_table
from ebtwas.formats.genotypes.packing import write_unit_rows
from ebtwas.formats.genotypes.vcf_records import RecordOptions
from ebtwas.prepare import genotypes as ingest_genotypes
from ebtwas.stats.linear_algebra import unit_rows
from ebtwas.stats.quality.pruning import prune


@pytest.mark.parametrize(
    ("alt", "keys", "cells", "expected", "counted"),
    [
        ("G", "GT", "0/0 1|0 1/1", [[0, 1, 2]], ""),
        ("G", "GT", "./. ./1 0/1", [[np.nan, np.nan, 1]], "half"),
        ("G", "GT", ". 1/1 0/1", [[np.nan, 2, 1]], "missing"),
        ("G", "GT", "0 1 .", [[0, 1, np.nan]], "0/1"),
        ("G", "GT", "0 1 0/1", [[0, 2, 1]], "0/2"),
        ("G,T", "GT", "0/2 1/2 1/1", [[0, 1, 2], [1, 1, 0]], "multi"),
        ("G", "GT:DS", "0/0:0.123 0/1:. ./.:1.9", [[0.123, 1, 1.9]], "DS"),
        ("G", "DS", "0.5 . 2", [[0.5, np.nan, 2]], "DS"),
        ("G", "GT:DS", "1:0.9 0:0.1 0/1:1.1", [[1.8, 0.2, 1.1]], "0/2"),
        ("G", "GT:DS", "1:1.8 0:0.2 0/1:1.1", [[1.8, 0.2, 1.1]], "0/2"),
        ("G,T", "GT:DS", "0/1:0.9,0.1 0/2:0,1 0/0:0,0", [[0.9, 0, 0], [0.1, 1, 0]], "multi"),
        ("G", "GT:DS", ".:0.857 1:0.9 0/1:1.1", [[1.714, 1.8, 1.1]], "0/2"),
        ("G", "GT:DS", ".:0.8 ./.:0.8 0/1:1.1", [[1.6, 0.8, 1.1]], "DS"),
        ("G", "GT:HDS", "0|0:0.1,0.2 1:0.9 .:0.4", [[0.3, 1.8, 0.8]], "HDS"),
        ("G", "GT:GP", "0/0:0.7,0.2,0.1 0/1:. 1/1:0,0,1", [[0.4, 1, 2]], "GP"),
        ("G", "GT:GP", "0/0:0,30,60 0/1:30,0,30 1/1:60,30,0", [[0, 1, 2]], ""),
        ("G", "GT:GP", "0/0:0.7,0.2,0.1 0/0:0,0,0 ./.:0,0,0", [[0.4, np.nan, np.nan]], "missing"),
        ("G", "GP", "0,1 0,0,0 0.5,0.5,0", [[2, np.nan, 0.5]], "missing"),
        ("G", "GT:ID", "0/1:a/1234 1:b|5678 0/0:.", [[1, 2, 0]], ""),
        ("G", "GT:AP1:AP2", "0|0:0.1:0.2 1|0:0.9:0 1|1:1:1", [[0.3, 0.9, 2]], "AP1"),
        ("G", "GT:GP:DS", "0/0:1,0,0:0.2 0/1:0,1,0:0.9 1/1:0,0,1:2", [[0.2, 0.9, 2]], "DS"),
        ("G", "GT", "|0|0 /1|0 |1|1", [[0, 1, 2]], ""),
        ("G", "GT:DP", "0/1:30 1/1 0/0:.", [[1, 2, 0]], ""),
        ("<DEL>", "GT", "0/1 0/0 1/1", [[1, 0, 2]], ""),
        (".", "GT", "0/0 0/0 0/0", [], "no ALT"),
        ("G", "GT", "0/0/1 0/1 0/0", [], "more than two"),
    ],
)
def test_the_rule_for_each_kind_of_call(tmp_path, alt, keys, cells, expected, counted):
    (path := tmp_path / "a.vcf").write_text(vcf_text("abc", [("X", 5, ".", "A", alt, "PASS", keys, cells.split())]))
    _, dosage, counts = read(path)
    np.testing.assert_allclose(dosage, np.reshape(expected, (-1, 3)), atol=1e-12)
    assert not counted or any(counted in what for what in +counts)


def test_a_lone_dot_on_an_autosome_is_not_haploid(tmp_path):
    cells = [".:0.8", "./.:0.8", "0/1:1.1"]
    (path := tmp_path / "a.vcf").write_text(vcf_text("abc", [("1", 5, ".", "A", "G", "PASS", "GT:DS", cells)]))
    np.testing.assert_allclose(read(path)[1], [[0.8, 0.8, 1.1]])


def test_a_bim_may_lack_its_centimorgans(tmp_path):
    (path := tmp_path / "a.bim").write_text("1 rs1 100 G A\n1 rs2 200 T C\n")
    assert [(site.pos, site.ref, site.alts) for site in plink.read_sites(path)] == [
        (100, "A", ["G"]),
        (200, "C", ["T"]),
    ]


CALLS = st.sampled_from(["0|0", "0/1", "1|0", "1/1", "./.", ".|1", "0/."])


@given(
    st.lists(st.lists(CALLS, min_size=7, max_size=7), min_size=1, max_size=6),
    st.permutations(range(7)),
    st.integers(1, 7),
    st.booleans(),
)
def test_fast_path_equals_cyvcf2(rows, order, n_kept, crlf):
    lines = [
        f"1\t{10**n}\trs{n}\tac\tg\t.\t{('PASS', '.', 'q10', 'PASSED')[n % 4]}\tAF=1\tGT\t".encode()
        + "\t".join(row).encode()
        + b"\r" * crlf
        for n, row in enumerate(rows)
    ]
    columns, fast_counts, slow_counts = np.array(order[:n_kept]), Counter(), Counter()
    fast = vcf_fast.parse(b"\n".join(lines) + b"\n", 7, RecordOptions(columns), fast_counts)
    _, slow = vcf.parse_slowly(list(enumerate(lines)), 7, RecordOptions(columns), slow_counts)
    assert not fast.declined and +fast_counts == +slow_counts
    pd.testing.assert_frame_equal(fast.variants.to_pandas(), slow.to_pandas())


SHARES = st.sampled_from(["0", "1", "0.5", "0.001", "0.9995", ".25", "1.000", "5e-2"])
VALUES = {
    "GT": st.one_of(CALLS, CALLS, CALLS, CALLS, CALLS, st.sampled_from(["1", "."])),
    "DS": st.one_of(SHARES, st.sampled_from(["2", "1.23455", "."])),
    "HDS": st.one_of(st.tuples(SHARES, SHARES).map(",".join), st.just(".")),
    "GP": st.sampled_from(["1,0,0", "0.2,0.7,0.1", "0.001,0.06,0.939", "."]),
    "DP": st.sampled_from(["7", "300", "."]),
}


@st.composite
def imputed_records(draw):
    keys = ["GT"] * (draw(st.integers(0, 4)) > 0) + draw(
        st.lists(st.sampled_from(list(VALUES)[1:]), min_size=1, unique=True)
    )
    cells = [":".join(draw(VALUES[key]) for key in keys[: draw(st.sampled_from([9] * 7 + [1, 2]))]) for _ in range(3)]
    return draw(st.sampled_from(["G", "G", "G", "G,T"])), draw(st.sampled_from(["PASS", "q10"])), ":".join(keys), cells


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
@pytest.mark.slow
@given(st.lists(imputed_records(), min_size=1, max_size=8), st.booleans())
def test_any_format_is_read_as_cyvcf2_reads_it(tmp_path_factory, kind, records, use_ds):
    sites = [("1", at + 1, f"rs{at}", "A", *record) for at, record in enumerate(records)]
    sites.append(("1", 99, ".", "A", "G", "PASS", "GT:DS:HDS", ["0|1:1.1:0.2,0.9"] * 3))
    declared = "".join(
        f'##FORMAT=<ID={key},Number=.,Type={"Integer" if key == "DP" else "Float"},Description="">\n'
        for key in ("HDS", "GP", "DP")
    )
    text = vcf_text("abc", sites, ["1"]).replace("#CHROM", f'{declared}##FILTER=<ID=q10,Description="">\n#CHROM')
    (path := tmp_path_factory.mktemp("any") / "a.vcf").write_text(text)
    lines, counts = list(enumerate(text.encode().splitlines())), Counter()
    _, expected = vcf.parse_slowly(lines, 3, RecordOptions(np.arange(3), use_ds), counts)
    assert not vcf_fast.parse(lines[-1][1] + b"\n", 3, RecordOptions(np.arange(3), use_ds), Counter()).declined
    variants, _, found = read(path if kind == "vcf" else converted(path, kind), use_ds)
    pd.testing.assert_frame_equal(variants, expected.to_pandas())
    assert +found == +counts


@pytest.mark.parametrize("compress", [False, True])
@given(st.integers(30, 900), st.integers(20, 300))
def test_ranges_give_every_line_once(tmp_path_factory, compress, range_bytes, block_bytes):
    content = b"##start\n" + b"".join(b"%d" % n * (n % 60) + b"\n" for n in range(1, 59)) + b"last"
    path = tmp_path_factory.mktemp("ranges") / "lines"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bgzf, "BLOCK_CONTENT", block_bytes)
        for name in ("BGZF_RANGE_BYTES", "PLAIN_RANGE_BYTES", "CHUNK_BYTES"):
            patch.setattr(line_ranges, name, range_bytes)
        bgzf.write(path, content) if compress else path.write_bytes(content)
        parts = [
            (start, b"".join(line_ranges.read_chunks(path, start, stop)).split())
            for start, stop in line_ranges.split(path)
        ]
    assert [line for _, lines in parts for line in lines] == content.split()
    for start, lines in parts:
        assert not lines or content.split()[line_ranges.first_line_number(path, start) - 1] == lines[0]


SPEC = SHARED / "data/vcf_spec"


@pytest.mark.parametrize("path", sorted(SPEC.glob("*.vcf")) or [SPEC], ids=lambda path: path.name)
def test_specification_files_read_as_bcftools_reads_them(path):
    need(path, "bcftools")
    if not shell("bcftools", "query", "-l", path).stdout:
        with pytest.raises(InputError, match="no samples"):
            read(path)
        return
    expected = []
    for line in shell("bcftools", "view", "-H", path).stdout.splitlines():
        fields = line.split("\t")
        cells = [dict(zip(fields[8].split(":"), cell.split(":"), strict=False)) for cell in fields[9:]]
        alts = fields[4].split(",")
        if fields[4] == "." or "GT" not in cells[0]:
            continue
        alleles = [cell["GT"].replace("|", "/").split("/") for cell in cells]
        for number in range(1, len(alts) + 1) if max(map(len, alleles)) <= 2 else []:
            has_ds = "DS" in cells[0] and cells[0]["DS"].count(",") + 1 == len(alts)
            hard = [np.nan if "." in call else call.count(str(number)) for call in alleles]
            expected.append((hard, [float(cell["DS"].split(",")[number - 1]) for cell in cells] if has_ds else hard))
    for use_ds in (False, True):
        dosage = read(path, use_ds)[1]
        np.testing.assert_allclose(
            dosage, np.reshape([row[use_ds] for row in expected], (-1, dosage.shape[1])), atol=1e-9
        )


def converted(source, kind):
    target, text = source.with_name("converted.bcf" if "bcf" in kind else "converted"), source.read_text()
    if kind in ("bed", "pgen"):
        need("plink2")
        shell("plink2", "--vcf", source, f"--make-{kind}", "--out", target)
        return target.with_suffix(f".{kind}")
    if kind.startswith(("bcf", "bgzf")):
        need("bcftools")
        shell("bcftools", "view", "-Ob" if "bcf" in kind else "-Oz", "-o", target, source)
        if "indexed" in kind:
            shell("bcftools", "index", "-c" if "bcf" in kind else "-t", target)
    elif kind == "per chromosome":
        target.mkdir()
        for chrom in ("chr1", "chr2"):
            (target / f"{chrom}.vcf").write_text(
                "".join(x for x in text.splitlines(True) if x.startswith(("#", chrom)))
            )
    else:
        contents = {
            "gzip": gzip.compress(text.encode()),
            "crlf": text.replace("\n", "\r\n").encode(),
            "bom, blank lines": b"\xef\xbb\xbf" + text.replace("\nchr", "\n\nchr").rstrip().encode(),
            "no contigs": re.sub("##(contig|FORMAT).*\n", "", text).encode(),
        }
        target.write_bytes(contents[kind])
    return target


@pytest.mark.parametrize(
    "kind",
    [
        "gzip",
        "crlf",
        "bom, blank lines",
        "no contigs",
        "bgzf",
        "bgzf indexed",
        "bcf",
        "bcf indexed",
        "bed",
        "pgen",
        "per chromosome",
    ],
)
def test_every_container_gives_the_same_weights(cohort, kind, monkeypatch):
    monkeypatch.setattr(plink, "VARIANTS_PER_PIECE", 5)
    cohort.dosage.iloc[1, :4] = -1
    cohort.sites.loc[12:, "chrom"] = "chr2"
    inputs = cohort.write()
    expected = cohort.weights(inputs=inputs)
    assert_same(cohort.weights(inputs=inputs | {"genotypes": converted(inputs["genotypes"], kind)}), expected)


def test_pgen_dosages_and_multi_allelic_sites(tmp_path):
    need("plink2")
    for record, options in (
        (("1", 5, "a", "A", "G", "PASS", "GT:DS", ["0/0:0.123", "0/1:1.4", "./.:."]), ["dosage=DS"]),
        (("1", 5, "a", "A", "G,T", ["0/2", "1/2", "./."]), []),
    ):
        (path := tmp_path / "a.vcf").write_text(vcf_text("abc", [record]))
        shell("plink2", "--vcf", path, *options, "--make-pgen", "vzs", "--out", tmp_path / "a")
        np.testing.assert_allclose(read(tmp_path / "a.pgen")[1], read(path)[1], atol=1e-9)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda lines: [*lines[:7], lines[7][:-4], *lines[8:]], "line 8 (chr1:5002000): 98 fields"),
        (lambda lines: [*lines[:7], lines[7][:-3] + "0|x", *lines[8:]], "line 8 (chr1:5002000): the calls"),
        (lambda lines: [*lines[:7], lines[7][:-3] + "0|2", *lines[8:]], "allele 2"),
        (lambda lines: [*lines[:7], lines[7].replace("5002000", "five", 1), *lines[8:]], "POS"),
        (lambda lines: [*lines[:5], lines[6], lines[5], *lines[7:]], "chr1:5000000 follows chr1:5001000"),
        (lambda lines: [*lines[:4], lines[4].replace("001A", "000A"), *lines[5:]], "'GTEX-000A' is repeated"),
        (lambda lines: lines[:5], "no variants"),
        (lambda lines: lines[5:], "#CHROM"),
    ],
)
def test_damaged_vcf_is_refused_by_place(cohort, damage, words):
    inputs = cohort.write()
    inputs["genotypes"].write_text("\n".join(damage(cohort.vcf().splitlines())) + "\n")
    message = cohort.refusal(inputs=inputs)
    assert words in message and str(inputs["genotypes"]) in message


@pytest.mark.parametrize("kind", ["gzip", "bgzf", "block boundary", "flipped bit", "bcf", "bed"])
def test_truncation_is_refused(cohort, kind, monkeypatch):
    inputs = cohort.write()
    if kind in ("block boundary", "flipped bit"):
        monkeypatch.setattr(bgzf, "BLOCK_CONTENT", 1000)
        bgzf.write(path := cohort.path("a.vcf.gz"), cohort.vcf().encode())
        data, cut = path.read_bytes(), bgzf.next_block(path, 900)
        path.write_bytes(
            data[:cut]
            if kind == "block boundary"
            else data[: cut - 20] + bytes([data[cut - 20] ^ 4]) + data[cut - 19 :]
        )
    else:
        path = converted(inputs["genotypes"], kind)
        path.write_bytes(path.read_bytes()[:-40])
    assert "truncated or damaged" in cohort.refusal(inputs=inputs | {"genotypes": path})


@pytest.mark.parametrize("kind", ["bgzf indexed", "bcf indexed"])
def test_a_stale_index_is_refused_but_an_old_timestamp_is_not(cohort, kind):
    inputs = cohort.write()
    path = converted(inputs["genotypes"], kind)
    path.write_bytes(path.read_bytes())
    assert len(cohort.weights(inputs=inputs | {"genotypes": path})) > 0
    inputs["genotypes"].write_text("".join(cohort.vcf().splitlines(True)[:-3]))
    converted(inputs["genotypes"], kind.split()[0])
    assert "stale" in cohort.refusal(inputs=inputs | {"genotypes": path})


def test_missing_and_repeated_ids_are_built_from_the_site(cohort, monkeypatch):
    monkeypatch.setattr(ingest_genotypes, "HASHES_IN_MEMORY", 5)
    expected = cohort.weights()
    cohort.sites.loc[[0, 1, 17], "id"] = [".", "twice", "twice"]
    ids = table(cohort.run(), "variants").variant_id
    assert list(ids[[0, 1, 2, 17]]) == ["chr1_5000000_A_G", "chr1_5001000_A_G", "rs5002000", "chr1_15005000_A_G"]
    assert_same(cohort.weights(), expected)


def test_filters_count_what_they_drop(cohort):
    cohort.sites.loc[[0, 1, 2], ["ref", "alt"]] = [["AT", "A"], ["C", "G"], ["A", "*"]]
    cohort.dosage.iloc[3], cohort.dosage.iloc[3, :8] = 2, 1
    cohort.dosage.iloc[4], cohort.dosage.iloc[4, :9] = 2, 1  # exactly 5%, with ALT the major allele
    cohort.sites.loc[8, "pos"] = cohort.sites.pos[7]
    inputs = cohort.write()
    inputs["genotypes"].write_text(cohort.vcf().replace("rs5005000\tA\tG\t.\tPASS", "rs5005000\tA\tG\t.\tq10"))
    (allowed := cohort.path("snps.txt")).write_text("\n".join([*cohort.sites.id[:16], "chr1_15005000_A_G"]))
    kept = table(cohort.run("--drop-indels", "--drop-ambiguous", f"--snp-list={allowed}", inputs=inputs), "variants")
    assert list(kept.variant_id) == list(cohort.sites.id[[4, 6, 7, *range(9, 16), 17]])
    assert kept.maf[0] == 0.05 and cohort.log.count("filter: 1 variants dropped") == 7
    assert "rs5005000" in set(table(cohort.run("--keep-failed", inputs=inputs), "variants").variant_id)


@pytest.mark.parametrize(("missing", "rule"), list(itertools.product([0, 0.02, 0.2], [(50, 5, 0.2), (7, 3, 0.5)])))
def test_pruning_gives_plinks_list(cohort, missing, rule, monkeypatch):
    need("plink1.9")
    monkeypatch.setattr(line_ranges, "CHUNK_BYTES", 9000)
    monkeypatch.setattr(line_ranges, "PLAIN_RANGE_BYTES", 100_000)
    rng = np.random.default_rng(int(100 * missing))
    dosage = linked_dosages(rng, 900, 90, keep=0.85)
    dosage[rng.random(dosage.shape) < missing], dosage[::97] = -1, 1
    records = [
        (f"chr{1 + n // 500 + n // 899}", 5_000_000 + n, f"v{n}", "A", "G", gt(row)) for n, row in enumerate(dosage)
    ]
    inputs = cohort.write()
    inputs["genotypes"].write_text(vcf_text(cohort.donors, records))
    out = cohort.path("plink")
    shell("plink1.9", "--vcf", inputs["genotypes"], "--maf", 0.05, "--indep-pairwise", *rule, "--out", out)
    options = [f"--prune-{name}={value}" for name, value in zip(("window", "step", "r2"), rule, strict=True)]
    kept = table(cohort.run("--preset=paper", *options, inputs=inputs), "variants")
    assert list(kept.variant_id) == out.with_suffix(".prune.in").read_text().split()


@given(st.integers(1, 130), st.integers(0, 99))
def test_pruning_does_not_depend_on_batches(size, seed):
    codes = linked_dosages(np.random.default_rng(seed), 130, 40, keep=0.9).astype(np.int16)
    maf = 0.5 - np.abs(codes.mean(axis=1) / 2 - 0.5)
    batches = [(codes[at : at + size], maf[at : at + size]) for at in range(0, 130, size)]
    assert (prune(batches, 20, 3, 0.2) == prune([(codes, maf)], 20, 3, 0.2)).all()


@given(seed=st.integers(0, 999), n_samples=st.integers(1, 9), keep_monomorphic=st.booleans(), in_order=st.booleans())
def test_a_bed_is_read_at_once_as_it_is_line_by_line(tmp_path_factory, seed, n_samples, keep_monomorphic, in_order):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("bed")
    pos = np.arange(1, 13) * rng.choice([1, 1, 1, -1], 12)
    alts = rng.choice(["A", "ct", "0"], 12)
    chroms = ["1"] * 4 + ["X"] * 4 + ["XY"] * 4
    pos[8:] -= 8 * np.sign(pos[8:])
    (folder / "g.bim").write_text("".join(f"{c} v{p} 0 {p} {a} G\n" for c, p, a in zip(chroms, pos, alts, strict=True)))
    (folder / "g.fam").write_text("".join(f"f s{at} 0 0 0 -9\n" for at in range(n_samples)))
    codes = np.zeros((12, (n_samples + 3) // 4 * 4), np.uint8)
    codes[:, :n_samples] = rng.integers(4, size=(12, n_samples))
    (folder / "g.bed").write_bytes(b"\x6c\x1b\x01" + (codes.reshape(-1, 4) @ np.uint8([1, 4, 16, 64])).tobytes())
    file = plink.PlinkFiles(folder / "g.bed")
    columns = np.arange(n_samples) if in_order else rng.permutation(n_samples)[: max(n_samples - 1, 1)]
    reading = RecordOptions(columns, keep_monomorphic=keep_monomorphic)
    for wanted in (None, {"1": np.array([2, 3])}):
        results = []
        for [piece] in (file._plain_pieces(wanted), file._pieces_by_line(wanted)):
            counts = Counter()
            results.append((pa.concat_tables([SCHEMA.empty_table(), *file.read(piece, reading, counts)]), counts))
        pd.testing.assert_frame_equal(*(table.to_pandas() for table, _ in results))
        assert results[0][1] == results[1][1]


@pytest.mark.parametrize("n_donors", [90, 91, 92, 93])
def test_a_fam_that_has_lost_a_line_is_refused_even_if_the_size_still_fits(tmp_path, n_donors):
    need("plink2")
    inputs = Cohort(tmp_path, n_donors).write()
    shell("plink2", "--vcf", inputs["genotypes"], "--make-bed", "--out", tmp_path / "g")
    options = flags(inputs | {"genotypes": tmp_path / "g.bed"})
    ebtwas("ingest", *options, "--out", tmp_path / "whole")
    fam = tmp_path / "g.fam"
    fam.write_text("".join(fam.read_text().splitlines(True)[1:]))
    assert f"{n_donors - 1} " in (message := refused("ingest", *options, "--out", tmp_path / "cut"))
    assert "of g.fam" in message


@given(seed=st.integers(0, 999), n_donors=st.integers(3, 30))
def test_unit_rows_are_the_dosages_centred_and_scaled(seed, n_donors):
    rng = np.random.default_rng(seed)
    rows = [rng.choice([0, 10_000, 20_000, -1], n_donors), rng.integers(-1, 20_001, n_donors), np.full(n_donors, 700)]
    table = variant_table([Variant("1", 1, ".", "A", "G", True, 2, codes) for codes in rows])
    for donors in (slice(None), np.arange(0, n_donors, 2)):
        expected = unit_rows(np.nan_to_num(dosages(table, n_donors)[donors].T).round(6))
        expected[2] = 0
        write_unit_rows(table, n_donors, donors, out := np.empty(expected.shape, np.float32))
        np.testing.assert_allclose(out, expected, atol=1e-4)
