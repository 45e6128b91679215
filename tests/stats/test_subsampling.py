"""With thousands of donors, several steps look at only some. Each must give nearly what it would with all."""

import numpy as np
import pytest
from helpers import Cohort, ebtwas, linked_dosages, table
from pandas import read_csv

from ebtwas.models import moving
from ebtwas.stats.design import make_design
from ebtwas.stats.finemap import background, compact
from ebtwas.stats.finemap.fit import fit_finemap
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
    monkeypatch.setattr(compact, "DONORS", N_DONORS)
    monkeypatch.setattr(background, "TAG_DONORS", N_DONORS)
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
    monkeypatch.setattr(moving, "LD_DONORS", N_DONORS)
    whole = tested("whole")
    assert (sampled != whole).any() and sampled == pytest.approx(whole, rel=0.08)
