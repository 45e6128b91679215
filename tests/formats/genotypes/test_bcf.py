"""BCF records that are odd or damaged, against bcftools."""

import gzip
import subprocess

import numpy as np
import pytest
from genotype_files import read
from helpers import SHARED, need

from ebtwas.errors import InputError
from ebtwas.formats import bgzf

CASES = SHARED / "cases/genotypes"
DOSAGES = [0.2, 0.9, 1.7]
VCF = """##fileformat=VCFv4.2
##FILTER=<ID=low,Description="a,IDX=9>">
##contig=<ID=1>
##INFO=<ID=R2,Number=1,Type=Float,Description="">
##INFO=<ID=AC,Number=A,Type=Integer,Description="">
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=1,Type=Float,Description="">
##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c
1 100 rs1 A G . PASS R2=-1;AC=3 GT:DS:DP 0/0:0.2:7 0/1:0.9:8 1/1:1.7:9
""".replace(" ", "\t")


def bcftools(*arguments, data):
    return subprocess.run(["bcftools", *arguments], input=data, capture_output=True)


@pytest.fixture(scope="module")
def header_and_record():
    need("bcftools")
    whole = gzip.decompress(bcftools("view", "--no-version", "-Ob", data=VCF.encode()).stdout)
    end = 9 + int.from_bytes(whole[5:9], "little")
    return whole[:end], whole[end:]


def test_a_negative_quality_is_read(header_and_record, tmp_path):
    bgzf.write(path := tmp_path / "a.bcf", b"".join(header_and_record))
    variants, dosage, _ = read(path, with_r2=True)
    assert variants.r2[0] == -1 and dosage[0] == pytest.approx(DOSAGES)


@pytest.mark.slow
def test_no_damaged_record_is_read_otherwise_than_by_bcftools(header_and_record, tmp_path):
    """We may refuse more. What we accept, bcftools must, and its text must give the same variant."""
    header, record = header_and_record
    rng = np.random.default_rng(0)
    n_accepted = n_refused = 0
    for _ in range(600):
        damaged = bytearray(record)
        for at in rng.integers(8, len(record), rng.integers(1, 3)):
            damaged[at] = rng.choice([0, 1, 5, 0x11, 0x15, 0x21, 0x80, 0xF1, damaged[at] ^ 1, rng.integers(256)])
        bgzf.write(path := tmp_path / "a.bcf", header + damaged)
        try:
            variants, dosage, _ = read(path, with_r2=True)
        except InputError:
            n_refused += 1
            continue
        text = bcftools("view", data=header + damaged)
        assert text.returncode == 0, damaged.hex()
        line = text.stdout.rstrip(b"\n").rpartition(b"\tc\n")[2]
        if line.isascii() and line.decode().replace("\t", "").isprintable() and line.count(b"\t") == 11:
            (tmp_path / "a.vcf").write_bytes(text.stdout)
            try:
                expected, expected_dosage, _ = read(tmp_path / "a.vcf", with_r2=True)
            except InputError:  # such as an empty cell, which BCF can hold and VCF cannot
                continue
            n_accepted += 1
            np.testing.assert_allclose(dosage, expected_dosage, atol=2e-4, err_msg=damaged.hex())
            for name in ("chrom", "pos", "ref", "alt", "passed"):
                assert list(variants[name]) == list(expected[name]), damaged.hex()
    assert n_accepted > 100 and n_refused > 100


@pytest.mark.parametrize(
    ("case", "expected"),
    [("bcf-empty-gt-segfault", DOSAGES), ("bcf-idx-not-last", DOSAGES), ("bcf-typeless-missing-ds", [0, 1, 2])],
)
def test_odd_records_are_read(case, expected):
    need(CASES)
    assert read(CASES / case / "g.bcf")[1][0, :3] == pytest.approx(expected)


def test_an_undeclared_key_is_refused():
    need(CASES)
    with pytest.raises(InputError, match="undeclared"):
        read(CASES / "bcf-damaged-accepted/g.bcf")
