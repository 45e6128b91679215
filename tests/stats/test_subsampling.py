"""With thousands of donors, several steps look at only some. Each must give nearly what it would with all."""

import numpy as np
import pytest
from helpers import Cohort, assert_same, ebtwas, linked_dosages, table
from pandas import DataFrame, read_csv

from ebtwas.ld import region_ld
from ebtwas.stats.design import make_design
from ebtwas.stats.finemap import fit, span
from ebtwas.stats.finemap.fit import fit_finemap
from ebtwas.stats.quality import relatedness
from ebtwas.stats.training import Options, make_training

N_DONORS = 5300


def test_finemap_predicts_as_with_all_donors(monkeypatch):
    rng = np.random.default_rng(0)
    x = linked_dosages(rng, 250, N_DONORS, 0.9).T.astype(np.float32)
    x -= x.mean(axis=0)
    y = x @ rng.normal(0, 0.03, 250) + 0.3 * x[:, 100] + rng.normal(size=(2, N_DONORS))

    def predicted():
        return fit_finemap(make_training(x, y, make_design(np.ones(y.shape, bool))), Options()).weights @ x.T

    sampled = predicted()
    monkeypatch.setattr(fit, "COMPARED_DONORS", N_DONORS)
    monkeypatch.setattr(span, "TAG_DONORS", N_DONORS)
    whole = predicted()
    assert 0 < (sampled - whole).var() < 0.03 * whole.var()


def test_moved_models_have_the_z_coverage_and_phi_of_all_donors(tmp_path, monkeypatch):
    cohort = Cohort(tmp_path, n_donors=N_DONORS, n_tissues=1, n_genes=4)
    rng = np.random.default_rng(1)
    dosage = cohort.dosage.to_numpy(copy=True)
    dosage[2::6] = np.where(rng.random((4, N_DONORS)) < 0.85, dosage[1::6], dosage[2::6])  # a proxy of each eQTL
    cohort.dosage.iloc[:] = dosage
    run = cohort.run("--method=ls")
    assert set(cohort.sites.pos[1::6]) <= set(table(run, "weights").pos)
    gwas = cohort.sites.rename(columns={"alt": "effect_allele", "ref": "other_allele"}).drop(columns="id")
    gwas["z"] = 5 * np.corrcoef(dosage)[1::6].sum(axis=0)
    gwas.assign(n=10_000).drop(gwas.index[1::6]).to_csv(tmp_path / "gwas.tsv", sep="\t", index=False)

    def tested(name):
        ebtwas(
            "associate", run, "--gwas", tmp_path / "gwas.tsv", "--gwas-h2=0.001", "--no-loci", "--out", tmp_path / name
        )
        return read_csv(tmp_path / name / "associations.tsv", sep="\t")[["z_raw", "coverage", "phi"]].to_numpy()

    sampled = tested("sampled")
    monkeypatch.setattr(region_ld, "LD_DONORS", N_DONORS)
    whole = tested("whole")
    assert (sampled != whole).any() and sampled == pytest.approx(whole, rel=0.08)


def test_renaming_and_shuffling_the_donors_changes_no_result(tmp_path):
    cohort, rng = Cohort(tmp_path, n_donors=N_DONORS, n_tissues=1, n_genes=2), np.random.default_rng(2)
    pos = np.r_[cohort.sites.pos[0] + 3000 * np.arange(260), cohort.sites.pos[6:]]
    cohort.sites = cohort.sites.iloc[[0] * len(pos)].assign(pos=pos, id=[f"rs{at}" for at in pos])
    dosage = linked_dosages(rng, len(pos), N_DONORS, 0.9)
    cohort.expression["T0"].iloc[0] = rng.normal(0, 0.02, len(pos)) @ dosage + rng.normal(size=N_DONORS)
    cohort.dosage = DataFrame(np.where(rng.random(dosage.shape) < 0.03, -1, dosage), pos, cohort.donors)
    first = cohort.run("--preset=finemap")

    names = dict(zip(cohort.donors, rng.permutation(cohort.donors), strict=True))
    cohort.dosage = cohort.dosage.rename(columns=names).sample(frac=1, axis=1, random_state=0)
    for tables in (cohort.expression, cohort.covariates):
        tables["T0"] = tables["T0"].rename(columns=names)
    second = cohort.run("--preset=finemap")
    for name, column in (("weights", "weight"), ("inclusion", "pip"), ("heritability", "h2")):
        assert_same(table(second, name)[column], table(first, name)[column], 1e-4)


def test_randomised_principal_components_follow_the_donors(monkeypatch):
    monkeypatch.setattr(relatedness, "EXACT_DONORS", 10)
    rng = np.random.default_rng(0)
    dosage, order = linked_dosages(rng, 400, 150).astype(float), rng.permutation(150)
    first, second = (relatedness.genotype_pcs(each.copy(), 5) for each in (dosage, dosage[:, order]))
    np.testing.assert_allclose(np.abs(first[order]), np.abs(second), atol=1e-6)
