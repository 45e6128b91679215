"""`associate` against the formula written out, on every layout of one GWAS."""

import shutil
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import ebtwas, need, read_dosages, refused, shell, table
from scipy.special import log_ndtr
from scipy.stats import false_discovery_control, norm

SSF = {
    "chrom": "chromosome",
    "pos": "base_pair_location",
    "ea": "effect_allele",
    "oa": "other_allele",
    "beta": "beta",
    "se": "standard_error",
    "af": "effect_allele_frequency",
    "n": "n",
}
LAYOUTS = {
    "ssf": SSF,
    "odds": {**{k: v for k, v in SSF.items() if k != "beta"}, "odds": "odds_ratio"},
    "p and sign": {**{k: v for k, v in SSF.items() if k != "se"}, "p": "p_value"},
    "metal": {"id": "MarkerName", "ea": "Allele1", "oa": "Allele2", "beta": "Effect", "se": "StdErr"},
    "metal z": {"place": "MarkerName", "ea": "Allele1", "oa": "Allele2", "n": "Weight", "z": "Zscore"},
    "regenie": {
        "chrom": "CHROM",
        "pos": "GENPOS",
        "id": "ID",
        "oa": "ALLELE0",
        "ea": "ALLELE1",
        "af": "A1FREQ",
        "test": "TEST",
        "beta": "BETA",
        "log10p": "LOG10P",
    },
    "saige": {
        "chrom": "CHR",
        "pos": "POS",
        "id": "MarkerID",
        "oa": "Allele1",
        "ea": "Allele2",
        "af": "AF_Allele2",
        "beta": "BETA",
        "se": "SE",
        "n": "Tstat",
    },
    "bolt": {
        "id": "SNP",
        "chrom": "CHR",
        "pos": "BP",
        "af": "GENPOS",
        "ea": "ALLELE1",
        "oa": "ALLELE0",
        "beta": "BETA",
        "se": "SE",
        "p": "P_BOLT_LMM_INF",
    },
    "ldsc": {"id": "SNP", "ea": "A1", "oa": "A2", "z": "Z", "n": "N"},
    "finngen": {
        "chrom": "#chrom",
        "pos": "pos",
        "oa": "ref",
        "ea": "alt",
        "log10p": "mlogp",
        "beta": "beta",
        "se": "sebeta",
    },
}


def save(gwas, path, columns=SSF, sep="\t"):
    log10p = -(log_ndtr(-gwas.z.abs()) + np.log(2)) / np.log(10)
    rows = gwas.assign(
        odds=np.exp(gwas.beta),
        log10p=log10p,
        p=[f"{Decimal(10) ** Decimal(-value):.12e}" for value in log10p],
        test="ADD",
        place=gwas.chrom + ":" + gwas.pos.astype(str),
    )
    rows[list(columns)].rename(columns=columns).to_csv(path, sep=sep, index=False, na_rep="NA")
    return path


@pytest.fixture
def associate(simulated_run, tmp_path):
    def run(gwas, *options, models=simulated_run):
        path = save(gwas, tmp_path / "gwas.tsv") if isinstance(gwas, pd.DataFrame) else gwas
        run.done = ebtwas("associate", models, "--gwas", path, "--out", tmp_path / "twas", *options)
        run.genes = pd.read_csv(tmp_path / "twas/genes.tsv", sep="\t", index_col=0)
        return pd.read_csv(tmp_path / "twas/associations.tsv", sep="\t").set_index(["gene_id", "tissue"])

    run.refusal = lambda path, *options: refused(
        "associate", simulated_run, "--gwas", path, "--out", tmp_path / "x", *options
    )
    return run


@pytest.fixture(scope="module")
def dosage(simulated):
    return read_dosages(simulated / "genotypes.vcf.gz")


@pytest.fixture(scope="module")
def formula(simulated_run, dosage):
    def z_scores(gwas):
        z = pd.Series(np.where(gwas.ea == gwas.alt, gwas.z, -gwas.z), gwas.variant_id)

        def one(model):
            x, w = dosage.loc[model.variant_id].to_numpy(), model.weight.to_numpy()
            return (w * x.std(axis=1)) @ z[model.variant_id] / (w @ x).std()

        return table(simulated_run, "weights").query("method == 'finemap'").groupby(["gene_id", "tissue"]).apply(one)

    return z_scores


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_formula(simulated, gwas, associate, formula, tmp_path, layout):
    gwas = gwas.assign(z=6 * gwas.z, beta=6 * gwas.beta)
    assert gwas.z.abs().max() > 40  # p is below 1e-308
    saved = gwas.assign(ea=gwas.ea.str.lower(), oa=gwas.oa.str.lower()) if "metal" in layout else gwas
    path = save(
        saved.sample(frac=1, random_state=0), tmp_path / "g.gz", LAYOUTS[layout], " " if layout == "regenie" else "\t"
    )
    result = associate(path, "--rsid-map", simulated / "rsids.tsv")
    np.testing.assert_allclose(result.z_raw, formula(gwas)[result.index], atol=1e-6)
    assert f"effect allele is column {LAYOUTS[layout]['ea']}," in associate.done.stderr and (result.coverage == 1).all()
    assert -Decimal((tmp_path / "twas/genes.tsv").read_text().splitlines()[1].split("\t")[4]).adjusted() > 308


def test_gwas_vcf_named_columns_and_joined_files(gwas, associate, formula, tmp_path):
    sign = np.where(gwas.ea == gwas.alt, 1, -1)
    lines = [
        f"{row.chrom}\t{row.pos}\t{row.id}\t{row.ref}\t{row.alt}\t.\tPASS\t.\t"
        + (f"ES:SE:LP\t{s * row.beta}:0.03" if row.pos % 2 else f"SS:SE:ES\t2000:0.03:{s * row.beta}")
        for s, row in zip(sign, gwas.itertuples(), strict=True)
    ]
    header = ["##fileformat=VCFv4.2", "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ttrait"]
    (tmp_path / "g.vcf").write_text("\n".join(header + lines))
    np.testing.assert_allclose(associate(tmp_path / "g.vcf").z_raw.sort_index(), formula(gwas), atol=1e-6)
    columns = {"chrom": "CHR", "pos": "POS", "oa": "Allele1", "ea": "Allele2", "z": "score"}
    parts = [save(part, tmp_path / f"{name}.txt", columns).read_text() for name, part in gwas.groupby("chrom")]
    (path := tmp_path / "joined.txt").write_text("".join(parts))
    assert "--effect-allele-column" in associate.refusal(path, "--z-column=score")
    named = associate(path, "--z-column=score", "--effect-allele-column=Allele2")
    np.testing.assert_allclose(named.z_raw.sort_index(), formula(gwas), atol=1e-6)


@pytest.mark.parametrize("binary", [False, True])
def test_real_plink2_output(simulated, gwas, associate, formula, tmp_path, binary):
    need("plink2")
    trait = pd.read_csv(simulated / "gwas/trait.tsv", sep="\t").rename(columns={"donor": "#IID"})
    trait.assign(trait=1 + (trait.trait > 0) if binary else trait.trait).to_csv(tmp_path / "y", sep="\t", index=False)
    trait.assign(trait=np.arange(len(trait)) % 7).rename(columns={"trait": "age"}).to_csv(
        tmp_path / "c", sep="\t", index=False
    )
    shell("plink2", "--vcf", simulated / "gwas/genotypes.vcf.gz", "--pheno", "y", "--covar", "c", "--glm", cwd=tmp_path)
    [path] = tmp_path.glob("*.glm.*")
    rows = pd.read_csv(path, sep="\t").query("TEST == 'ADD'")
    assert (rows.A1 == rows.REF).any() and (rows.A1 == rows.ALT).any()
    expected = formula(gwas.assign(ea=rows.A1.to_numpy(), z=rows["Z_STAT" if binary else "T_STAT"].to_numpy()))
    np.testing.assert_allclose(associate(path).z_raw.sort_index(), expected, atol=1e-3)
    assert f"{len(rows)} GWAS rows dropped: TEST is not ADD" in associate.done.stderr


def test_the_planted_gene_and_the_adjusted_p_values(simulated, gwas, associate, tmp_path):
    pairs, planted = associate(gwas), pd.read_csv(simulated / "truth/trait_gene.tsv", sep="\t").gene_id[0]
    assert (
        associate.genes.index[0] == planted and associate.genes.best_z.iloc[0] > 5 and planted in associate.done.stdout
    )
    np.testing.assert_allclose(pairs.pval, 2 * norm.sf(pairs.z.abs()), rtol=1e-5)
    for rows in (pairs, associate.genes):
        np.testing.assert_allclose(rows.fdr, false_discovery_control(rows.pval), rtol=1e-4)
        np.testing.assert_allclose(rows.bonferroni, np.minimum(len(rows) * rows.pval, 1), rtol=1e-4)
    page = (tmp_path / "twas/report.html").read_text()
    assert page.count("data:image/png") == 2 and "://" not in page and planted in page
    assert "not corrected" in page and "not corrected" in associate.done.stderr


def test_phi_is_the_mean_squared_correlation_with_common_variants(simulated_run, gwas, associate, dosage, tmp_path):
    result = associate(gwas, "--gwas-h2=0.3")
    common, sites = (dosage.mean(axis=1) / 2).between(0.05, 0.95), gwas.set_index("variant_id")
    for key, model in list(table(simulated_run, "weights").query("method == 'finemap'").groupby(["gene_id", "tissue"]))[
        ::9
    ]:
        span = table(simulated_run, "weights").query(f"method == 'finemap' and gene_id == '{key[0]}'").pos.to_numpy()
        close = (sites.chrom == model.chrom.iloc[0][3:]) & (
            np.abs(sites.pos.to_numpy()[:, None] - span).min(axis=1) <= 5e5
        )
        r2 = dosage[common & close].corrwith(model.weight.to_numpy() @ dosage.loc[model.variant_id], axis=1) ** 2
        phi = (r2 - (1 - r2) / (dosage.shape[1] - 2)).sum() / common.sum()
        assert result.z[key] == pytest.approx(result.z_raw[key] / np.sqrt(1 + phi * 2000 * 0.3), rel=1e-3)
    assert "2 chromosomes" in associate.done.stderr
    assert "--gwas-n" in associate.refusal(save(gwas, tmp_path / "g", LAYOUTS["finngen"]), "--gwas-h2=0.3")


def test_moved_models_keep_their_z_and_coverage_is_honest(simulated, simulated_run, gwas, associate, formula, tmp_path):
    result = associate(sparse := gwas.sample(frac=0.4, random_state=1), "--min-coverage=0")
    assert result.n_absent.mean() > 3 and result.z_raw.corr(formula(gwas)) > 0.9
    ebtwas("export", simulated_run, "--gwas", tmp_path / "gwas.tsv", "--out", tmp_path / "w.tsv", "--min-coverage=0")
    moved, others = pd.read_csv(tmp_path / "w.tsv", sep="\t"), read_dosages(simulated / "gwas/genotypes.vcf.gz")
    assert set(moved.variant_id) <= set(sparse.variant_id)
    whole, new = (
        rows.pivot(index=["gene_id", "tissue"], columns="variant_id", values="weight").fillna(0)
        for rows in (table(simulated_run, "weights").query("method == 'finemap'"), moved)
    )
    kept = (whole @ others.loc[whole.columns]).corrwith(new @ others.loc[new.columns], axis=1) ** 2
    assert kept.mean() > 0.6 and abs(kept.mean() - result.coverage.mean()) < 0.05 and kept.corr(result.coverage) > 0.9


def test_a_model_with_nothing_left_is_reported_and_not_tested(simulated_run, gwas, associate):
    result = associate(gwas[gwas.chrom == "1"])
    lost = associate.genes[associate.genes.chrom == "chr2"]
    assert set(associate.genes.index) == set(table(simulated_run, "weights").query("method == 'finemap'").gene_id)
    assert len(lost) and (lost.status == "skipped").all() and lost.pval.isna().all() and lost.reason.notna().all()
    assert result.z[lost.index].isna().all() and (result.coverage[lost.index] == 0).all()


def test_small_samples_missing_values_and_conflicting_rows_count_as_absent(gwas, associate):
    part = np.arange(len(gwas)) % 10
    expected = associate(gwas[part > 2])
    spoilt = gwas.assign(
        n=np.where(part == 0, 300, 2000), beta=np.select([part == 0, part == 1], [1, np.nan], gwas.beta)
    )
    pd.testing.assert_frame_equal(
        associate(pd.concat([spoilt, gwas[part == 2].assign(beta=0.5), gwas[part == 3]])), expected
    )
    assert "far fewer people" in associate.done.stderr and "80 GWAS rows dropped: no usable" in associate.done.stderr


def test_another_build_is_refused_lifted_or_matched_by_rsid(simulated, gwas, associate, tmp_path):
    forward = gwas.chrom == "1"
    is_snp, palindrome = (gwas.ref + gwas.alt).str.len() == 2, (gwas.ref + gwas.alt).isin(["AT", "TA", "CG", "GC"])
    assert (palindrome & ~forward).any()
    expected, other_strand = associate(gwas[forward | is_snp]), str.maketrans("ACGT", "TGCA")
    moved = gwas.assign(
        pos=np.where(forward, gwas.pos + 777, 9_000_001 - gwas.pos),
        **{name: gwas[name].where(forward, gwas[name].str.translate(other_strand)) for name in ("ea", "oa")},
    )
    assert "--chain" in associate.refusal(save(moved, tmp_path / "g.tsv")) and not (tmp_path / "x").exists()
    (chain := tmp_path / "a.chain").write_text(
        "chain 1 chr1 9000000 + 777 8000777 chr1 9000000 + 0 8000000 1\n8000000\n\n"
        "chain 1 chr2 9000000 + 0 9000000 chr2 9000000 - 0 9000000 2\n9000000\n\n"
    )
    pd.testing.assert_frame_equal(associate(moved, "--chain", chain), expected)
    assert "not a chain" in associate.refusal(tmp_path / "g.tsv", "--chain", tmp_path / "g.tsv")
    named = save(gwas[forward | is_snp].assign(pos=gwas.pos + 5), tmp_path / "g.tsv", LAYOUTS["bolt"])
    pd.testing.assert_frame_equal(associate(named, "--rsid-map", simulated / "rsids.tsv"), expected, atol=1e-6)
    assert "--rsid-map" in associate.refusal(save(gwas, tmp_path / "g.tsv", LAYOUTS["ldsc"]))


def test_columns_that_contradict_the_genotypes_or_each_other_are_refused(gwas, associate, tmp_path):
    def refusal(rows, columns=SSF):
        return associate.refusal(save(rows, tmp_path / "g.tsv", columns))

    assert "may be reversed" in refusal(gwas.assign(ea=gwas.oa, oa=gwas.ea))
    pd.testing.assert_frame_equal(associate(gwas.assign(af=1 - gwas.af), "--ignore-frequencies"), associate(gwas))
    assert "odds ratios" in refusal(gwas.assign(beta=np.exp(gwas.beta)))
    assert "sign of the effect" in refusal(gwas.assign(z=gwas.z.abs()), SSF | {"z": "z"})
    assert "the p-value" in refusal(gwas.assign(se=0.003), SSF | {"p": "p"})
    assert "line 5, column standard_error" in refusal(
        gwas.assign(se=gwas.se.astype(object).mask(gwas.index == 3, "high"))
    )


def test_published_models_with_a_reference_give_the_same_result(simulated, simulated_run, gwas, associate, tmp_path):
    expected = associate(sparse := gwas.sample(frac=0.5, random_state=0), "--gwas-h2=0.1")[["z", "z_raw", "coverage"]]
    ebtwas("export", simulated_run, "--out", exported := tmp_path / "w.tsv.gz")
    copy = shutil.copytree(simulated_run, tmp_path / "copy", ignore=shutil.ignore_patterns("work"))
    # REF and ALT are swapped in the panel, and so are its calls.
    lines = [line.split("\t") for line in shell("gzip", "-dc", simulated / "genotypes.vcf.gz").stdout.splitlines()]
    for cells in (cells for cells in lines if not cells[0].startswith("#")):
        cells[3:5], cells[9:] = cells[4:2:-1], (call.translate(str.maketrans("01", "10")) for call in cells[9:])
    (panel := tmp_path / "panel.vcf").write_text("".join("\t".join(cells) + "\n" for cells in lines))
    for models in (exported, copy):
        assert "--reference" in refused("associate", models, "--gwas", tmp_path / "gwas.tsv", "--out", tmp_path / "x")
        result = associate(sparse, "--gwas-h2=0.1", "--reference", panel, models=models)
        pd.testing.assert_frame_equal(result[list(expected)], expected, atol=1e-4)


def test_weight_on_variants_that_the_reference_lacks_lowers_coverage(
    simulated, simulated_run, gwas, associate, tmp_path
):
    rows = table(simulated_run, "weights").query("method == 'finemap'")
    lead = rows.loc[rows.weight.abs().idxmax()]
    text = shell("gzip", "-dc", simulated / "genotypes.vcf.gz").stdout
    (tmp_path / "p.vcf").write_text("".join(line for line in text.splitlines(True) if lead.variant_id not in line))
    ebtwas("export", simulated_run, "--out", exported := tmp_path / "w.tsv")
    assert associate(gwas, "--reference", tmp_path / "p.vcf", models=exported).coverage[lead.gene_id, lead.tissue] < 0.6
    assert associate(gwas, "--reference", tmp_path / "p.vcf").coverage[lead.gene_id, lead.tissue] == 1  # by its own LD


def test_a_gwas_that_tests_no_gene_is_an_error(gwas, associate, tmp_path):
    assert "No gene can be tested" in associate.refusal(save(gwas[::40], tmp_path / "g.tsv"), "--min-coverage=1")
    assert not (tmp_path / "x").exists()


def test_the_page_shows_how_the_gwas_was_read(gwas, associate, tmp_path):
    associate(gwas)
    for text in (associate.done.stderr, (tmp_path / "twas/report.html").read_text()):
        assert "sample size: n;" in text and "the median N is 2,000" in text
