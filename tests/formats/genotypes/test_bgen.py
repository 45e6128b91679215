"""BGEN as PLINK 2 and the library's own writer make it."""

import numpy as np
import pandas as pd
import pytest
from bgen import BgenWriter
from genotype_files import read
from helpers import assert_same, ebtwas, need, shell, vcf_text

from ebtwas import limits
from ebtwas.errors import InputError
from ebtwas.formats.genotypes import bgen, dosage_batch, sources
from ebtwas.formats.genotypes.sources import open_genotypes


@pytest.fixture
def pgen(cohort):
    """The cohort, as if imputed, with some calls missing."""
    need("plink2")
    rng = np.random.default_rng(0)
    dosage = (cohort.dosage + rng.normal(0, 0.1, cohort.dosage.shape)).clip(0, 2).round(3)
    cells = dosage.astype(str).mask(rng.random(dosage.shape) < 0.02, ".").to_numpy()
    records = [(*site, "PASS", "DS", row) for site, row in zip(cohort.sites.values, cells, strict=True)]
    (text := cohort.path("a.vcf")).write_text(vcf_text(cohort.donors, records))
    shell("plink2", "--vcf", text, "dosage=DS", "--make-pgen", "--out", prefix := cohort.path("set"))
    return prefix.with_suffix(".pgen")


def export(pgen, *modifiers):
    prefix = pgen.with_name("exported")
    shell("plink2", "--pfile", pgen.with_suffix(""), "--export", *modifiers, "--out", prefix)
    return prefix.with_suffix(".bgen")


@pytest.mark.parametrize(
    ("modifiers", "tolerance"),
    [
        ("bgen-1.1 ref-first", 5e-4),
        ("bgen-1.2 ref-first bits=8", 0.01),
        ("bgen-1.3 ref-first bits=16", 5e-4),
        ("bgen-1.2 bits=16", 5e-4),
    ],
)
def test_it_gives_the_weights_of_its_pgen(cohort, pgen, modifiers, tolerance, monkeypatch):
    monkeypatch.setattr(bgen, "PIECE_BYTES", 2000)
    monkeypatch.setattr(dosage_batch, "CALLS", 300)
    inputs = cohort.write()
    expected = cohort.weights(inputs=inputs | {"genotypes": pgen})
    inputs["genotypes"] = export(pgen, *modifiers.split())
    if "ref-first" not in modifiers:
        assert_same(cohort.weights(inputs=inputs), -expected, tolerance)
    options = [] if "ref-first" in modifiers else ["--ref-last"]
    assert_same(cohort.weights(*options, inputs=inputs), expected, tolerance)


def test_it_serves_predict_and_as_a_reference_in_either_order(cohort, pgen, tmp_path):
    run = cohort.run()
    gwas = cohort.sites.rename(columns={"alt": "effect_allele", "ref": "other_allele"}).drop(columns="id")
    gwas.assign(z=np.linspace(-1, 1, len(gwas))).to_csv(tmp_path / "gwas.tsv", sep="\t", index=False)
    results = []
    for genotypes in (pgen, export(pgen, "bgen-1.2", "bits=16")):
        ebtwas("predict", run, "--genotypes", genotypes, "--out", tmp_path / "p.tsv")
        options = ["--gwas", tmp_path / "gwas.tsv", "--reference", genotypes, "--no-loci"]
        ebtwas("associate", run, *options, "--out", tmp_path / "twas")
        predicted, tests = (pd.read_csv(tmp_path / name, sep="\t") for name in ("p.tsv", "twas/associations.tsv"))
        results.append(np.r_[predicted.predicted, tests.z])
    np.testing.assert_allclose(*results, atol=1e-3)


def write(path, samples, alleles, probabilities, chrom="01", **options):
    with BgenWriter(str(path), len(probabilities), samples) as writer:
        writer.add_variant(
            "v", "rs1", chrom, 100, list(alleles), np.array(probabilities, float), bit_depth=16, **options
        )
    return path


NAN = np.nan


@pytest.mark.parametrize(
    ("alleles", "probabilities", "options", "expected"),
    [
        ("AG", [[0.7, 0.2, 0.1], [NAN] * 3], {}, [[0.4, NAN]]),
        ("AG", [[0.9, 0.1, 0.2, 0.8], [0, 1, 0, 1]], {"phased": True}, [[0.9, 2]]),
        ("AG", [[0.2, 0.8], [1, 0]], {"ploidy": 1}, [[0.8, 0]]),
        ("AG", [[0.2, 0.8, NAN], [0, 1, 0]], {"ploidy": np.array([1, 2])}, [[1.6, 1]]),
        ("AG", [[0.2, 0.8, NAN, NAN], [0, 1, 1, 0]], {"ploidy": np.array([1, 2]), "phased": True}, [[1.6, 1]]),
        ("AGT", [[0, 0, 0, 0.5, 0.5, 0], [0, 0, 1, 0, 0, 0]], {}, [[0.5, 2], [1, 0]]),
        ("AGT", [[0, 1, 0, 0, 0, 1], [1, 0, 0, 0, 0, 1]], {"phased": True}, [[1, 0], [1, 1]]),
        ("AGT", [[0, 0, 1, NAN, NAN, NAN], [0, 1, 0, 0, 0, 0]], {"ploidy": np.array([1, 2])}, [[0, 1], [2, 0]]),
        ("AG", [[0, 1, 0, 0], [1, 0, 0, 0]], {"ploidy": 3}, []),
    ],
)
def test_the_rule_for_each_kind_of_call(tmp_path, alleles, probabilities, options, expected):
    variants, dosage, _ = read(write(tmp_path / "a.bgen", ["a", "b"], alleles, probabilities, **options))
    np.testing.assert_allclose(dosage, np.reshape(expected, (-1, 2)), atol=2e-4)
    assert list(variants.alt) == list(alleles[1 : 1 + len(expected)]) and set(variants.chrom) <= {"1"}


def test_without_dosages_only_the_sure_calls_are_read(tmp_path):
    path = write(tmp_path / "a.bgen", ["a", "b"], "AG", [[0.05, 0.95, 0], [0.5, 0.5, 0]])
    np.testing.assert_array_equal(read(path, use_ds=False)[1], [[1, NAN]])


def test_samples_come_from_the_sample_file_or_else_the_bgen(tmp_path):
    def samples(name):
        return open_genotypes([tmp_path / name])[0].samples

    write(tmp_path / "own.bgen", ["a", "b"], "AG", np.eye(2, 3))
    write(tmp_path / "c1.bgen", [], "AG", np.eye(2, 3))
    with pytest.raises(InputError, match=r"c1\.sample"):
        samples("c1.bgen")
    (tmp_path / "c1_s2.sample").write_text("ID_1 ID_2 missing sex\n0 0 0 D\nf x 0 1\nf y 0 2\n")
    assert samples("c1.bgen") == ["x", "y"] and samples("own.bgen") == ["a", "b"]
    for rows, words in {"b\na\n": "another order", "a\n": "lists 1 samples"}.items():
        (tmp_path / "own.sample").write_text(f"ID\n0\n{rows}")
        with pytest.raises(InputError, match=words):
            samples("own.bgen")


def test_a_cut_or_joined_file_is_refused(pgen):
    path = export(pgen, "bgen-1.2")
    whole = path.read_bytes()
    for size in (10, 300, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=path.name):
            read(path)
    with pytest.raises(InputError, match="cut off"):
        read(path, wanted={"1": np.array([1])})
    path.write_bytes(2 * whole)
    with pytest.raises(InputError, match="cat-bgen"):
        read(path)


def test_the_limit_counts_only_the_donors_in_use(cohort, tmp_path, monkeypatch):
    cohort.expression = {"T0": cohort.expression["T0"].iloc[:, :60], "T1": cohort.expression["T0"].iloc[:, 20:80]}
    cohort.covariates.clear()
    inputs = cohort.write()
    monkeypatch.setattr(limits, "DONORS", 80)
    monkeypatch.setattr(sources, "LARGE_PANEL", 45)
    assert len(cohort.weights(inputs=inputs))
    assert sources.panel_donors(open_genotypes([inputs["genotypes"]])[0]) == cohort.donors[::2]
    monkeypatch.setattr(limits, "DONORS", 79)
    assert "80 donors have expression" in cohort.refusal(inputs=inputs)


@pytest.mark.parametrize("layout", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_dosages_are_plink_2s(tmp_path, layout, seed):
    """In layout 1 the probabilities may sum to under 1, and three zeros are a missing call."""
    need("plink2")
    rng = np.random.default_rng(seed)
    samples = [f"S{number}" for number in range(rng.integers(5, 60))]
    probabilities = rng.dirichlet([0.3] * 3, (20, len(samples)))
    is_missing = rng.random((20, len(samples))) < 0.1
    if layout == 1:
        probabilities *= rng.choice([1, 0.9, 0.6, 0.1], (20, len(samples), 1)) * ~is_missing[..., None]
    else:
        probabilities[is_missing] = np.nan
    bits = 16 if layout == 1 else [8, 16, 28][seed]  # PLINK reads no more.
    with BgenWriter(str(path := tmp_path / "a.bgen"), len(samples), layout=layout, compression="zlib") as writer:
        for number, rows in enumerate(probabilities):
            writer.add_variant(f"v{number}", f"rs{number}", "1", 100 + number, ["A", "G"], rows, bit_depth=bits)
    listing = path.with_suffix(".sample")
    listing.write_text("ID_1 ID_2 missing\n0 0 0\n" + "".join(f"{name} {name} 0\n" for name in samples))
    shell("plink2", "--bgen", path, "ref-first", "--sample", listing, "--export", "Av", "--out", tmp_path / "plink")
    expected = 2 - pd.read_csv(tmp_path / "plink.traw", sep="\t").iloc[:, 6:].to_numpy()  # It counts REF.
    np.testing.assert_allclose(read(path)[1], expected, atol=2e-3)
