"""Effects and colocalisation, against plain formulas and published values."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, Cohort, ebtwas, need, read_dosages, table
from scipy import stats
from scipy.special import logsumexp

import ebtwas as package
from ebtwas.stats.association.colocalisation import hypotheses

PLACED = ["chrom", "pos", "ea", "oa"]


def test_effects_equal_the_regression_on_predicted_expression(simulated, simulated_run, gwas):
    x = read_dosages(simulated / "genotypes.vcf.gz").loc[gwas.variant_id].T.astype(float)
    x -= x.mean()
    y = np.random.default_rng(0).normal(size=len(x)) * 7
    is_varying = (x.std() > 0).to_numpy()
    beta, se = (x.T @ y / (x * x).sum()).to_numpy(), 7 / np.sqrt((x * x).sum()).to_numpy()
    rows = gwas[PLACED].assign(beta=np.where(gwas.ea == gwas.alt, beta, -beta), se=se, n=len(x))[is_varying]
    result = package.associate(simulated_run, rows, loci=False).associations.set_index(["gene_id", "tissue"])
    models = table(simulated_run, "weights").query("method == 'finemap'").groupby(["gene_id", "tissue"])
    for name, model in models:
        predicted = x[model.variant_id] @ model.weight.to_numpy()
        expected = predicted @ y / (predicted @ predicted), 7 / np.linalg.norm(predicted)
        assert tuple(result.loc[name, ["effect", "effect_se"]]) == pytest.approx(expected, rel=1e-4)

    assert (result.effect_se_total > result.effect_se).all()
    in_sds = package.associate(simulated_run, rows[[*PLACED, "n"]].assign(z=rows.beta / rows.se), loci=False)
    np.testing.assert_allclose(in_sds.associations.effect * 7, result.effect, rtol=0.03, atol=0.02)
    corrected = package.associate(simulated_run, rows, loci=False, gwas_h2=0.5).associations
    np.testing.assert_allclose(corrected.effect, result.effect)
    np.testing.assert_allclose(corrected.effect / corrected.effect_se, corrected.z, rtol=1e-4)
    np.testing.assert_allclose(corrected.effect_se, result.effect_se.to_numpy() * np.sqrt(1 + 150 * corrected.phi))
    assert package.associate(simulated_run, gwas[[*PLACED, "z"]], loci=False).associations.effect.isna().all()


def test_the_formula_gives_the_published_values_at_bpi():
    need(folder := SHARED / "data/bpi_coloc")
    protein, expression = (
        pd.read_csv(next(folder.glob(f"{name}_*")), sep="\t", index_col="variant").filter(like="lbf")
        for name in ("QTD000584", "QTD000021")
    )
    protein, expression = protein.align(expression, join="inner", axis=0)
    pairs = [(a, b) for a in protein.to_numpy().T for b in expression.to_numpy().T]
    h4 = sorted(hypotheses(logsumexp(a), logsumexp(b), logsumexp(a + b))[4] for a, b in pairs)
    assert h4[-2:] == pytest.approx([0.947, 0.989], abs=1e-3)


def test_a_signal_colocalises_only_with_the_eqtl_at_its_variant(simulated, simulated_run, gwas, tmp_path):
    sets = table(simulated_run, "credible_sets")
    eqtl = sets.loc[sets.alpha.idxmax()]
    x = read_dosages(simulated / "genotypes.vcf.gz").loc[gwas.variant_id]
    nearby = gwas.variant_id[(gwas.chrom == eqtl.chrom[3:]) & ((gwas.pos - eqtl.pos).abs() < 500_000)]
    r = x.loc[nearby].T.corr()
    of_gene = sets.variant_id[sets.gene_id == eqtl.gene_id]
    apart = r.loc[x.loc[nearby].std(axis=1) > 0.5, of_gene[of_gene.isin(nearby)]].abs().max(axis=1).idxmin()
    copy = shutil.copytree(simulated_run, tmp_path / "run", ignore=shutil.ignore_patterns("work"))

    def associate(models, cause):
        noise = x.T.corrwith(pd.Series(np.random.default_rng(0).normal(size=x.shape[1]), x.columns)) * x.shape[1] ** 0.5
        z = (9 * r[cause].reindex(x.index).fillna(0) + noise).to_numpy() * np.where(gwas.ea == gwas.alt, 1, -1)
        return package.associate(models, gwas[PLACED].assign(z=z), reference=simulated / "genotypes.vcf.gz")

    effects = table(simulated_run, "effects").query("gene_id == @eqtl.gene_id and set == @eqtl.set")
    lfsr = effects.set_index("tissue").lfsr
    same, other = (associate(copy, cause) for cause in (eqtl.variant_id, apart))
    h4 = same.associations.query("gene_id == @eqtl.gene_id").set_index("tissue").coloc_h4
    np.testing.assert_allclose(h4, 1 - lfsr[h4.index], atol=0.03)
    pairs = other.associations.query("gene_id == @eqtl.gene_id")
    assert pairs.coloc_h4.max() < 0.05 and pairs.coloc_h3.max() > 0.9
    same.write(tmp_path / "twas")
    assert "H4 = " in (tmp_path / "twas/report.html").read_text()

    ebtwas("export", simulated_run, "--out", tmp_path / "weights.tsv")
    exported = associate(tmp_path / "weights.tsv", eqtl.variant_id)
    assert exported.associations.coloc_h4.isna().all() and any("no Bayes factors" in n for n in exported.notes)
    pd.read_csv(tmp_path / "weights.tsv", sep="\t").assign(tissue="Other").drop_duplicates(
        ["gene_id", "variant_id"]
    ).to_csv(tmp_path / "other.tsv", sep="\t", index=False)
    beside = associate([copy, tmp_path / "other.tsv"], eqtl.variant_id).associations.query("gene_id == @eqtl.gene_id")
    np.testing.assert_allclose(beside.set_index("tissue").coloc_h4[h4.index], h4, atol=0.02)


@pytest.mark.parametrize("panel_calls", [("0", "1"), ("0/0", "1/1")])
def test_an_effect_in_sds_is_that_of_the_regression_however_haploids_are_coded(tmp_path, panel_calls):
    cohort = Cohort(tmp_path, n_tissues=1, n_genes=1)
    cohort.dosage = (cohort.dosage > 0) * 1
    cohort.covariates = {}
    cohort.expression["T0"].iloc[0] += 3 * cohort.dosage.iloc[1]
    inputs = cohort.write()
    text = inputs["genotypes"].read_text()
    inputs["genotypes"].write_text(text.replace("0|0", "0").replace("0|1", "1"))
    (panel := tmp_path / "panel.vcf").write_text(text.replace("0|0", panel_calls[0]).replace("0|1", panel_calls[1]))
    run = cohort.run(inputs=inputs)
    model = table(run, "weights").query("method == 'ls'")
    predicted = model.weight.to_numpy() @ cohort.dosage.loc[model.pos].to_numpy()
    y = stats.zscore(predicted + np.random.default_rng(0).normal(size=90))
    r = cohort.dosage.T.corrwith(pd.Series(y, cohort.donors)).to_numpy()
    rows = cohort.sites[["chrom", "pos"]].assign(ea="G", oa="A", z=r * np.sqrt(88 / (1 - r * r)), n=90)
    [effect] = package.associate(run, rows, reference=panel, loci=False).associations.effect
    assert effect == pytest.approx(stats.linregress(predicted, y).slope, rel=0.02)
