"""Published models as their makers wrote them. The right values are those of each case's `expect`."""

import numpy as np
import pytest
from pytest import approx

Z = [9.2434, 1.1128, -0.4072]


@pytest.mark.parametrize(
    ("name", "z"),
    [
        ("fusion-aric-weights-folder", Z),
        ("fusion-data-table-snps", Z),
        ("fusion-no-crossval", Z),
        ("fusion-two-panels-merged", [*Z, 8.2991, 1.4735, -0.1665]),
        ("predictdb-rsid-beside-varid", Z + Z),
        ("predictdb-varid-without-chr", Z),
        ("rdata-ascii", [6]),
    ],
)
def test_z(case, name, z):
    assert case(f"models/{name}").z() == approx(z, abs=1e-3)


def test_two_versions_of_an_id_are_one_gene(case):
    genes = case("models/ensembl-version").table("out/genes.tsv")
    [gene] = genes[genes.gene_id.str.startswith("ENSG00000000001")].itertuples()
    assert gene.n_tested == 2 and gene.pip > 0.99


def test_blup_predicts_per_allele(case):
    assert case("models/fusion-blup-per-allele").predicted()[:2] == approx([-0.0110, 0.9189], abs=1e-3)


def test_rs_na_is_no_score(case):
    assert case("models/fusion-no-crossval").table("out/associations.tsv")[["cv_r2", "cv_pval"]].isna().all(axis=None)


@pytest.mark.parametrize("listing", ["sequences.pos", "deferred.pos"])
def test_a_tiny_file_of_huge_vectors_is_refused(case, listing):
    command = f"ebtwas associate {listing} --gwas gwas.tsv --reference panel.vcf.gz --out out"
    [error] = case("models/fusion-tiny-file-huge-vector", command).errors
    assert "wgt.RDat" in error and "limit" in error


def test_top1_takes_the_best_snp_that_is_left(case):
    assert case("models/fusion-top1-absent").z()[0] == approx(3.8988, abs=1e-3)


def test_a_missing_covariance_skips_its_model(case):
    outcome = case("models/predictdb-covariance-lacks-pair")
    assert np.isnan(outcome.z()[0]) and outcome.z()[1:] == approx(Z[1:], abs=1e-3) and "G1" in outcome.warnings
