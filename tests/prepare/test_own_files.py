"""A lab's own files: counts, no covariates, imputed genotypes, and relatives."""

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, assert_same, ebtwas, gt, linked_dosages, need, need_r, refused, shell, table, vcf_text
from scipy.stats import norm

from ebtwas.prepare import ancestry
from ebtwas.stats.quality import relatedness
from ebtwas.stats.quality.normalisation import hidden_factors, tmm_factors
from ebtwas.store.manifest import open_run
from ebtwas.train.folds import chosen_folds


def read_counts(rng, n_genes, n_samples, level):
    means = rng.lognormal(level, 2, (n_genes, 1)) * rng.lognormal(0, 0.5, n_samples)
    return rng.poisson(means * rng.lognormal(0, 0.6, means.shape)).astype(float)


@pytest.mark.parametrize("level", [4, 0, -3.5])  # The last has so many zeros that edgeR picks its reference otherwise.
def test_tmm_factors_equal_edgers(tmp_path, level):
    need_r("edgeR")
    np.savetxt(path := tmp_path / "counts", counts := read_counts(np.random.default_rng(0), 800, 12, level))
    script = f"cat(format(edgeR::calcNormFactors(as.matrix(read.table('{path}'))), digits = 15))"
    np.testing.assert_allclose(
        tmm_factors(counts), np.array(shell("Rscript", "-e", script).stdout.split(), float), 1e-9
    )


def test_counts_are_filtered_scaled_and_ranked(tmp_path):
    cohort, rng = Cohort(tmp_path, n_tissues=1), np.random.default_rng(0)
    real = np.round(200 * np.exp(cohort.expression["T0"] / 3) * rng.lognormal(0, 0.5, 90))
    others = pd.DataFrame(read_counts(rng, 60, 90, 3), [f"G{at}" for at in range(60)], cohort.donors)
    cohort.tss |= dict.fromkeys([*others.index, "__no_feature"], 90_000_000)
    counts = pd.concat([real, others])
    cohort.expression["T0"] = pd.concat([counts, others.iloc[:1].set_axis(["__no_feature"]) + 10**6])
    cohort.run()
    assert "--counts" in cohort.log
    actual, kept = cohort.weights("--counts"), counts[(counts >= 6).mean(axis=1) >= 0.2]
    assert f"{len(counts) - len(kept) + 1} genes are dropped" in cohort.log and "--counts" not in cohort.log
    ranks = (real / (kept.sum() * tmm_factors(kept.to_numpy()))).rank(axis=1)
    cohort.expression["T0"] = (ranks / 91).apply(norm.ppf)
    assert_same(actual, cohort.weights())
    assert "no read count" in cohort.refusal("--counts")


def test_hidden_factors_are_the_pcs_of_what_the_covariates_leave():
    rng = np.random.default_rng(0)
    known, hidden = rng.normal(size=(2, 120)), rng.normal(size=(3, 120))
    noise = rng.normal(size=(400, 120))
    values = rng.normal(size=(400, 5)) @ np.vstack([3 * known, hidden]) + 2 * noise
    design = np.column_stack([np.ones(120), known.T])
    residual = values - values @ design @ np.linalg.pinv(design)
    expected = np.linalg.svd(residual / residual.std(axis=1, keepdims=True))[2][:3]
    np.testing.assert_allclose(np.abs(expected @ hidden_factors(values, known.T, None)), np.eye(3), atol=1e-8)
    assert hidden_factors(noise, known.T, None).shape[1] <= 1 and hidden_factors(noise[:50], known.T, 4).shape[1] == 4


def test_the_written_covariates_give_the_same_weights(tmp_path):
    cohort = Cohort(tmp_path, n_genes=8)
    cohort.covariates.clear()
    cohort.run()
    assert "--hidden-factors auto" in cohort.log
    expected = cohort.weights("--hidden-factors=2", "--genotype-pcs=3")
    [folder] = {path.parent for path in tmp_path.glob("*/work/*/*.covariates.txt")}
    assert str(folder) in cohort.log and "--hidden-factors" not in cohort.log
    for tissue in cohort.expression:
        cohort.covariates[tissue] = pd.read_csv(folder / f"{tissue}.covariates.txt", sep="\t", index_col=0)
        assert len(cohort.covariates[tissue]) == 5
    assert_same(cohort.weights(), expected, 1e-7)
    assert "too few" in cohort.refusal("--hidden-factors=80")


@pytest.fixture
def families(tmp_path):
    """Two populations. Donor 1 is a duplicate of donor 0, and donor 4 a child of 2 and 3."""
    cohort, rng = Cohort(tmp_path), np.random.default_rng(1)
    frequency = np.repeat(np.clip(rng.normal(0.4, 0.12, (2500, 2)), 0.1, 0.9), 45, axis=1)
    haplotypes = rng.random((2, 2500, 90)) < frequency
    haplotypes[:, :, 1], haplotypes[:, :, 4] = haplotypes[:, :, 0], haplotypes[0, :, 2:4].T
    dosage = np.where(rng.random((2500, 90)) < 0.02 * (np.arange(2500)[:, None] > 1500), -1, haplotypes.sum(axis=0))
    inputs = cohort.write()
    with inputs["genotypes"].open("a") as file:
        for at, row in enumerate(dosage):
            print("chr2", 1000 * at + 1, f"v{at}", "A", "G", ".", ".", ".", "GT", *gt(row), sep="\t", file=file)
    return cohort, inputs


def test_kinship_and_pcs_agree_with_plink2(families, tmp_path, monkeypatch):
    need("plink2")
    (cohort, inputs), out = families, tmp_path / "plink"
    monkeypatch.setattr(relatedness, "AT_ONCE", 40)
    monkeypatch.setattr(relatedness, "SECOND_DEGREE", -1)
    monkeypatch.setattr(relatedness, "NOISE_SDS", 0)
    run = open_run(cohort.run(inputs=inputs))
    common = ["plink2", "--vcf", inputs["genotypes"], "--maf", 0.05, "--out", out]
    shell(*common, "--make-king", "square", "--indep-pairwise", 50, 5, 0.2)
    first, second, values = map(list, zip(*run.record("relatives")["pairs"], strict=True))
    assert len(values) > 1000
    np.testing.assert_allclose(values, np.loadtxt(f"{out}.king")[first, second], atol=1e-5)
    shell(*common, "--extract", f"{out}.prune.in", "--pca", 2, "meanimpute")
    theirs = pd.read_csv(f"{out}.eigenvec", sep="\t")[["PC1", "PC2"]].to_numpy()
    for exact in (1000, 10):
        monkeypatch.setattr(relatedness, "EXACT_DONORS", exact)
        assert np.abs(np.vecdot(ancestry.principal_components(run, 2).T, theirs.T)).min() > 0.99


def test_relatives_are_named_and_kept_in_one_fold(families):
    cohort, inputs = families
    run = cohort.run(inputs=inputs)
    assert "3 pairs" in cohort.log and "GTEX-000A and GTEX-001A (duplicates" in cohort.log
    assert "GTEX-002A and GTEX-004A (first degree)" in cohort.log and "--group-relatives" in cohort.log
    assert "names donors" in ebtwas("report", run).stderr and "GTEX-004A" in (run / "report.html").read_text()
    ebtwas("cv", run, "--group-relatives")
    folds = chosen_folds(open_run(run))
    assert folds[0] == folds[1] and folds[2] == folds[3] == folds[4] and set(np.bincount(folds)) == {9}
    assert "--folds-file" in cohort.refusal("--group-relatives")  # 18 variants tell nothing.


def test_a_folds_file_decides_who_is_held_out(tmp_path):
    cohort = Cohort(tmp_path, n_tissues=1, n_genes=1)
    folds = pd.Series(np.repeat(["a", "b", "c"], [50, 25, 15]), cohort.donors)
    folds[::-1].to_csv(path := tmp_path / "folds.csv", header=["fold"], index_label="donor")
    run = cohort.run("--selection=window", "--method=ols", f"--folds-file={path}", cv=True)
    _, x, known, y = cohort.regression(next(iter(cohort.tss)), "T0")
    design, errors = np.hstack([x, known]), []
    for held in (folds.to_numpy() == name for name in "abc"):
        errors += list(y[held] - design[held] @ np.linalg.lstsq(design[~held], y[~held])[0])
    assert table(run, "scores").pmse[0] == pytest.approx(np.mean(np.square(errors)))
    folds[1:].to_csv(path, header=False)
    assert "GTEX-000A" in refused("cv", run, f"--folds-file={path}") and len(table(run, "scores")) == 1


@pytest.mark.parametrize("kind", ["vcf", "bcf", "pgen"])
def test_badly_imputed_variants_are_dropped(cohort, kind):
    inputs, dosage = cohort.write(), linked_dosages(np.random.default_rng(0), 7, 90)
    infos = ["R2=0.9", "AF=0.1;R2=0.5", "ER2=0.1;DR2=0.85", "DR2=0.3", "INFO=0.79", ".", "."]
    certainty = [1, 1, 1, 1, 1, 0.99, 0.5]  # of the dosages, which count only where INFO says nothing
    declared = "".join(
        f'##INFO=<ID={key},Number=1,Type=Float,Description="">\n' for key in ["AF", "R2", "ER2", "DR2", "INFO"]
    )
    lines = [vcf_text(cohort.donors, [], ["chr1"]).replace("#CHROM", declared + "#CHROM").rstrip()]
    for at, (info, row, share) in enumerate(zip(infos, dosage, certainty, strict=True)):
        cells = [
            f"{call}:{value:.3f}" for call, value in zip(gt(row), share * row + (1 - share) * row.mean(), strict=True)
        ]
        lines.append("\t".join(["chr1", str(5_000_000 + at), f"v{at}", "A", "G", ".", "PASS", info, "GT:DS", *cells]))
    (path := inputs["genotypes"]).write_text("\n".join(lines) + "\n")
    inputs["genotypes"] = path.with_suffix(f".{kind}")
    if kind == "bcf":
        need("bcftools")
        shell("bcftools", "view", "-Ob", "-o", inputs["genotypes"], path)
    elif kind == "pgen":
        need("plink2")
        shell("plink2", "--vcf", path, "dosage=DS", "--make-pgen", "--out", path.with_suffix(""))
    assert list(table(cohort.run("--min-imputation-r2=0.8", inputs=inputs), "variants").variant_id) == [
        "v0",
        "v2",
        "v5",
    ]
    assert "4 records were dropped: imputation r2 below 0.8" in cohort.log
    assert len(table(cohort.run(inputs=inputs), "variants")) == 7


def test_extreme_values_draw_a_warning_unless_they_are_normalised(cohort):
    cohort.expression["T1"].iloc[0, 0] = 100
    cohort.run()
    assert "in T1, over 5% of the genes" in cohort.log
    cohort.run("--inverse-normal")
    assert "SDs" not in cohort.log
