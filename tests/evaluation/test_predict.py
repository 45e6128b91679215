import re

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, assert_same, ebtwas, flags, gt, need, refused, shell, table, vcf_text, weights
from scipy import stats


@pytest.fixture
def trained(cohort):
    cohort.sites.loc[[1, 7], ["ref", "alt"]] = [["A", "T"], ["CA", "C"]]
    cohort.trained = cohort.run("--selection=window")
    return cohort


def predict(cohort, *options):
    out = cohort.path("predicted.tsv")
    cohort.log = ebtwas(
        "predict", cohort.trained, "--genotypes", cohort.write()["genotypes"], "--out", out, *options
    ).stderr
    cohort.coverage = pd.read_csv(out.with_suffix(".coverage.tsv"), sep="\t")
    return pd.read_csv(out, sep="\t").set_index(["gene_id", "tissue", "donor"]).predicted.sort_index()


def dosage_times_weight(cohort, without=()):
    matrix = weights(cohort.trained).unstack(fill_value=0).drop(columns=list(without))
    return (matrix @ cohort.dosage.loc[matrix.columns]).rename_axis(columns="donor").stack().sort_index()


def test_predictions_equal_dosage_times_weight_and_survive_swapped_alleles(trained):
    expected = dosage_times_weight(trained)
    assert_same(predict(trained), expected, 1e-8)
    trained.sites[["ref", "alt"]] = trained.sites[["alt", "ref"]].to_numpy()
    trained.sites[["chrom", "id"]] = ["1", "."]
    trained.dosage = 2 - trained.dosage
    assert_same(predict(trained), expected, 1e-8)
    assert (trained.coverage.weight_found == 1).all()


def test_strand_flips_are_matched_and_make_ambiguous_snps_unusable(trained):
    expected = dosage_times_weight(trained, without=[5_001_000])
    trained.sites.loc[[0, 2], ["ref", "alt"]] = [["T", "C"], ["C", "T"]]
    trained.dosage.iloc[2] = 2 - trained.dosage.iloc[2]
    assert_same(predict(trained), expected, 1e-8)
    assert (
        "2 model variants match on the other strand" in trained.log and "1 model variants are left out" in trained.log
    )
    first = trained.coverage[trained.coverage.gene_id == "ENSG00000000000.4"]
    assert (first.n_found == 5).all() and (first.weight_found < 0.9).all()


def test_an_ambiguous_snp_with_the_opposite_frequency_is_left_out(cohort):
    cohort.sites.loc[1, ["ref", "alt"]] = ["A", "T"]
    cohort.dosage.iloc[1, 25:] = 0
    cohort.trained = cohort.run("--selection=window")
    cohort.sites.loc[1, ["ref", "alt"]] = ["T", "A"]  # the other strand, which looks like a swap
    assert_same(predict(cohort), dosage_times_weight(cohort, without=[5_001_000]), 1e-8)


def test_missing_calls_get_the_mean_and_uncalled_variants_are_left_out(trained):
    trained.dosage.iloc[0, :10], trained.dosage.iloc[3] = -1, -1
    predicted = predict(trained)
    trained.dosage = trained.dosage.astype(float)
    trained.dosage.iloc[0, :10] = trained.dosage.iloc[0, 10:].mean()
    assert_same(predicted, dosage_times_weight(trained, without=[5_003_000]), 1e-8)


def test_another_build_is_refused(trained):
    trained.sites.loc[1:, "pos"] += 17
    out = trained.path("out")
    assert "builds" in refused("predict", trained.trained, "--genotypes", trained.write()["genotypes"], "--out", out)
    assert not out.exists()
    assert len(predict(trained, "--min-overlap=0")) == 4 * 90 and "8 gene-tissue models have no variant" in trained.log


@pytest.mark.parametrize("kind", ["tbi", "csi", "bcf", "bed"])
def test_only_wanted_variants_are_read(trained, kind):
    need("bcftools", "plink2")
    expected, rng = dosage_times_weight(trained), np.random.default_rng(0)
    others = [*rng.choice(np.arange(6_000_000, 9_000_000), 4000, replace=False), 20_000_000]
    records = [(*site, gt(row)) for site, row in zip(trained.sites.values, trained.dosage.values, strict=True)]
    records += [("chr1", pos, ".", "A", "G", gt(rng.integers(-1, 3, 90))) for pos in others]
    records += [("chr1", 4_900_000, ".", "A" * 200_000, "G", gt([1] * 90)), ("chr2", 7, ".", "A", "G", gt([1] * 90))]
    (text := trained.path("g.vcf")).write_text(
        vcf_text(trained.donors, sorted(records, key=lambda r: r[:2]), ["chr1", "chr2"])
    )
    path = text.with_suffix({"bcf": ".bcf", "bed": ".bed"}.get(kind, ".vcf.gz"))
    if kind == "bed":
        shell("plink2", "--vcf", text, "--make-bed", "--out", text.with_suffix(""))
    else:
        shell("bcftools", "view", "-Ob" if kind == "bcf" else "-Oz", "-o", path, text)
        shell("bcftools", "index", "-t" if kind == "tbi" else "-c", path)
    log = ebtwas("predict", trained.trained, "--genotypes", path, "--out", out := trained.path("p.tsv")).stderr
    assert_same(
        pd.read_csv(out, sep="\t").set_index(["gene_id", "tissue", "donor"]).predicted.sort_index(), expected, 1e-8
    )
    n_missing = re.search(r"([\d,]+) calls are missing", log)  # All records together have 90,000.
    assert not n_missing or int(n_missing[1].replace(",", "")) < 20_000


def long_table(path):
    return pd.read_csv(path, sep="\t").set_index(["gene_id", "tissue", "donor"]).predicted


def test_proxies_recover_what_a_sparse_cohort_loses(simulated, simulated_run, tmp_path):
    lines = shell("gzip", "-dc", simulated / "genotypes.vcf.gz").stdout.splitlines(True)
    (sparse := tmp_path / "sparse.vcf").write_text("".join(x for at, x in enumerate(lines) if x[0] == "#" or at % 2))

    def predict(genotypes, *options):
        log = ebtwas("predict", simulated_run, "--genotypes", genotypes, "--out", tmp_path / "p.tsv", *options).stderr
        return long_table(tmp_path / "p.tsv"), "Give --proxies" in log

    def mean_r2(values):
        return pd.concat([full, values], axis=1).groupby(["gene_id", "tissue"]).corr().iloc[::2, 1].pow(2).mean()

    full, warns = predict(simulated / "genotypes.vcf.gz")
    assert not warns
    np.testing.assert_allclose(predict(simulated / "genotypes.vcf.gz", "--proxies")[0], full, atol=1e-8)
    (first := tmp_path / "chr1.vcf").write_text("".join(line for line in lines if not line.startswith("chr2")))
    part, warns = predict(first)
    assert len(part) < 0.7 * len(full) and not warns
    # A panel that lacks SNPs costs nothing where the cohort has them.
    rows = [line.split("\t", 9) for line in sparse.read_text().splitlines(True)]
    turned = str.maketrans("01", "10")
    swapped = [x if x[0][0] == "#" else [*x[:3], x[4], x[3], *x[5:9], x[9].translate(turned)] for x in rows]
    (panel := tmp_path / "panel.vcf").write_text("".join(map("\t".join, swapped)))
    with_panel, _ = predict(simulated / "genotypes.vcf.gz", "--proxies", "--reference", panel)
    np.testing.assert_allclose(with_panel, full, atol=1e-8)
    assert (pd.read_csv(tmp_path / "p.coverage.tsv", sep="\t").coverage == 1).all()
    plain, warns = predict(sparse)
    moved, still_warns = predict(sparse, "--proxies")
    assert warns and not still_warns and mean_r2(moved) > mean_r2(plain) + 0.1
    assert pd.read_csv(tmp_path / "p.coverage.tsv", sep="\t").coverage.mean() == pytest.approx(mean_r2(moved), abs=0.05)


def test_scores_in_another_cohort_equal_the_partial_correlation(tmp_path):
    run = Cohort(tmp_path / "a").run(cv=True)
    other = Cohort(tmp_path / "b", seed=1)
    other.expression["T1"].iloc[0, :5] = np.nan
    inputs = other.write()
    log = ebtwas("predict", run, *flags(inputs), "--out", tmp_path / "p.tsv").stderr
    predicted, scores = long_table(tmp_path / "p.tsv").sort_index(), table(run, "scores").query("method == 'ls'")
    accuracy = pd.read_csv(tmp_path / "p.accuracy.tsv", sep="\t").merge(scores, on=["gene_id", "tissue"])
    assert len(accuracy) > 5 and "90 of the 90 donors with expression were in training" in log
    np.testing.assert_allclose(accuracy.cv_r2, accuracy.r2_y, rtol=1e-5)
    for row in accuracy.itertuples():
        *_, known, y = other.regression(row.gene_id, row.tissue)
        x = predicted[row.gene_id, row.tissue][other.expression[row.tissue].loc[row.gene_id].dropna().index]
        r = np.corrcoef([values - known @ np.linalg.lstsq(known, values)[0] for values in (x, y)])[0, 1]
        dof = len(y) - known.shape[1] - 1
        p = stats.t.sf(r * np.sqrt(dof / (1 - r * r)), dof)
        assert (row.n_samples_x, row.r_x, row.pval_x) == pytest.approx((len(y), r, p), rel=1e-4)
