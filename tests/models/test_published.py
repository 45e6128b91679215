"""PredictDB's and FUSION's models: our own exports read back, and small files with each trait of the real ones."""

import csv
import re
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from helpers import ebtwas, need_r, read_dosages, refused, rewrite, shell


@pytest.fixture(scope="module")
def world(simulated, simulated_run, tmp_path_factory):
    """Exports with rsIDs, a panel whose IDs are rsIDs, and the GWAS with positions."""
    folder = tmp_path_factory.mktemp("published")
    sites = pd.read_csv(simulated / "rsids.tsv", sep="\t")
    text = shell("gzip", "-dc", simulated / "genotypes.vcf.gz").stdout
    rsids = dict(zip(sites.variant_id, sites.rs_id, strict=True))
    lines = [line.split("\t", 3) for line in text.splitlines()]
    named = [
        "\t".join([*cells[:2], rsids.get(cells[2], cells[2]), cells[3]] if cells[1:] else cells) for cells in lines
    ]
    (folder / "panel.vcf").write_text("\n".join(named) + "\n")
    gwas = pd.read_csv(simulated / "gwas/gwas.tsv", sep="\t").assign(chr=sites.chr, pos=sites.variant_pos, N=2000)
    gwas.to_csv(folder / "gwas.tsv", sep="\t", index=False)
    for kind in ("predictdb", "fusion"):
        ebtwas("export", simulated_run, "--format", kind, "--rsid-map", simulated / "rsids.tsv", "--out", folder / kind)
    return folder


@pytest.fixture
def associate(world, tmp_path):
    def run(*models_and_options, gwas=world / "gwas.tsv"):
        run.log = ebtwas("associate", *models_and_options, "--gwas", gwas, "--out", tmp_path / "twas").stderr
        run.genes = pd.read_csv(tmp_path / "twas/genes.tsv", sep="\t", index_col=0)
        return pd.read_csv(tmp_path / "twas/associations.tsv", sep="\t", index_col=[0, 1]).sort_index()

    run.refusal = lambda *words: refused("associate", *words, "--gwas", world / "gwas.tsv", "--out", tmp_path / "x")
    return run


def edited(world, tmp_path, *statements, name="Tissue_01"):
    path = shutil.copy(world / f"predictdb/{name}.db", tmp_path)
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(";".join(statements))
    return tmp_path / f"{name}.db"


def assert_same_z(actual, expected, tolerance=1e-6):
    assert list(actual.index) == list(expected.index)
    np.testing.assert_allclose(actual.z, expected.z, atol=tolerance)


def test_predictdb_read_back_gives_the_runs_results(simulated_run, world, associate):
    expected = associate(simulated_run, "--gwas-h2=0.1")
    pips = associate.genes.pip
    assert_same_z(associate(world / "predictdb", "--gwas-h2=0.1", "--reference", world / "panel.vcf"), expected)
    assert "matched by position" in associate.log
    np.testing.assert_allclose(associate.genes.pip[pips.index], pips, atol=0.1)
    result = associate(world / "predictdb", "--gwas-h2=0.1")
    assert_same_z(result, expected)
    np.testing.assert_allclose(result.cv_r2, expected.cv_r2)
    assert "A panel as --reference would add" in associate.log and associate.genes.pip.isna().all()


def test_fusion_read_back_gives_the_z_of_its_moved_weights(simulated_run, world, associate):
    # The export has moved the weight of A/T and C/G SNPs and of indels, as a GWAS without them would.
    kept = pd.read_parquet(simulated_run / "variants.parquet")
    kept = kept[(kept.ref + kept.alt).isin(["AG", "GA", "CT", "TC", "AC", "GT"])]
    gwas = pd.read_csv(world / "gwas.tsv", sep="\t").merge(kept[["chrom", "pos"]].rename(columns={"chrom": "chr"}))
    gwas.to_csv(world / "plain.tsv", sep="\t", index=False)
    expected = associate(simulated_run, gwas=world / "plain.tsv").dropna(subset="z")
    result = associate(world / "fusion", "--reference", world / "panel.vcf")
    assert_same_z(result, expected)
    assert (result.eqtl == expected.eqtl).mean() > 0.9


def test_without_a_panel_absent_snps_are_left_out(simulated, world, associate, tmp_path):
    gwas = pd.read_csv(world / "gwas.tsv", sep="\t").sample(frac=0.6, random_state=0)
    gwas[["SNP", "A1", "A2", "Z"]].to_csv(tmp_path / "g.tsv", sep="\t", index=False)
    result = associate(world / "predictdb/Tissue_02.db", "--min-coverage=0", gwas=tmp_path / "g.tsv")
    with closing(sqlite3.connect(world / "predictdb/Tissue_02.db")) as connection:
        weights = pd.read_sql("SELECT * FROM weights", connection)
    dosage = read_dosages(world / "panel.vcf")
    for gene, whole in weights.groupby("gene"):
        used = whole.merge(gwas, left_on="rsid", right_on="SNP")
        x, w = dosage.loc[used.rsid].to_numpy(), used.weight.to_numpy()
        row = result.loc[gene].iloc[0]
        assert row.n_used == len(used)
        if len(used):
            z = np.where(used.eff_allele == used.A1, used.Z, -used.Z)
            assert row.z == pytest.approx(w * x.std(axis=1) @ z / (w @ x).std(), abs=1e-6)
            full = whole.weight.to_numpy() @ dosage.loc[whole.rsid]
            assert row.coverage == pytest.approx(np.corrcoef(w @ x, full)[0, 1] ** 2, abs=1e-6)


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE weights DROP COLUMN varID",  # as in GTEx v6
        "UPDATE weights SET varID = substr(varID, 1, 5) || '1' || substr(varID, 6)",
    ],
)
def test_models_without_positions_or_of_another_build_go_by_rsid(simulated, world, associate, tmp_path, statement):
    expected = associate(world / "predictdb/Tissue_01.db", "--reference", world / "panel.vcf")
    places = associate.genes.pos
    path = edited(world, tmp_path, statement)
    assert_same_z(associate(path, "--reference", world / "panel.vcf"), expected)
    assert "matched by rsID" in associate.log and associate.genes.pos.equals(places)
    unnamed = ["--reference", simulated / "genotypes.vcf.gz"]
    assert "--rsid-map" in associate.refusal(path, *unnamed)
    assert_same_z(associate(path, *unnamed, "--rsid-map", simulated / "rsids.tsv"), expected)
    assert "--covariance" in associate.refusal(path)
    assert_same_z(associate(path, "--covariance", world / "predictdb"), expected)


def test_null_scores_reversed_alleles_and_covariances_by_var_id(world, associate, tmp_path):
    expected = associate(world / "predictdb/Tissue_01.db")
    path = edited(
        world,
        tmp_path,
        'UPDATE extra SET "pred.perf.R2" = NULL, "pred.perf.pval" = NULL, phi = NULL',
        "UPDATE weights SET ref_allele = eff_allele, eff_allele = ref_allele, weight = -weight",
    )
    with closing(sqlite3.connect(path)) as connection:
        var_ids = dict(connection.execute("SELECT rsid, varID FROM weights"))
    covariance = pd.read_csv(world / "predictdb/Tissue_01.txt.gz", sep=" ").replace(var_ids)
    covariance.to_csv(tmp_path / "Tissue_01.txt.gz", sep=" ", index=False)
    assert_same_z(associate(path), expected)
    assert "no scores" in associate.refusal(path, "--min-r2=0.1")
    assert "lacks the phi" in associate.refusal(path, "--gwas-h2=0.1")
    assert "Give --reference" in associate.refusal(path, "--gwas-h2=auto")


def test_each_fusion_gene_gets_the_model_that_fusion_chooses(world, associate, tmp_path):
    """In another genome build, with factors for text, and a list that names one gene twice."""
    need_r()
    gwas = pd.read_csv(world / "gwas.tsv", sep="\t")
    snps = gwas[(gwas.A1 + gwas.A2).isin(["AG", "GA", "CT", "TC"])][:40:10]
    snps.assign(cm=0, pos=snps.pos + 777, chr=1)[["chr", "SNP", "cm", "pos", "A1", "A2"]].to_csv(
        tmp_path / "snps", sep=" ", index=False, header=False
    )
    script = """
    snps <- read.table("snps", stringsAsFactors = TRUE)
    wgt.matrix <- cbind(top1 = c(1, -6, 2, 0), enet = c(0.5, NA, -0.2, 0.1))
    for (name in c("a", "b", "c")) {
        p <- switch(name, a = c(1e-9, 1e-3), b = c(1e-3, 1e-9), c = c(NA, NA))
        cv.performance <- matrix(c(0.9, p[1], 0.1, p[2]), 2, dimnames = list(c("rsq", "pval"), colnames(wgt.matrix)))
        save(snps, wgt.matrix, cv.performance, file = paste0(name, ".wgt.RDat"))
    }"""
    shell("Rscript", "-e", script, cwd=tmp_path)
    tss = snps.pos.iloc[0] + 777 + 50
    rows = [
        f"{file}.wgt.RDat\t{gene}\t1\t{tss}\t{tss}\n" for file, gene in zip("abc", ["ONE", "TWO", "TWO"], strict=True)
    ]
    (tmp_path / "Blood.pos").write_text("WGT\tID\tCHR\tP0\tP1\n" + "".join(rows))
    result = associate(tmp_path / "Blood.pos", "--reference", world / "panel.vcf").droplevel(1)
    sites = pd.read_csv(world / "panel.vcf", sep="\t", comment="#", header=None, index_col=2).loc[snps.SNP]
    x = (
        read_dosages(world / "panel.vcf").loc[snps.SNP].to_numpy()
        * np.where(sites[4] == snps.A1.values, 1, -1)[:, None]
    )
    w = np.array([0.5, 0, -0.2, 0.1])
    np.testing.assert_allclose(result.z[["ONE", "b"]], [-snps.Z.iloc[1], w @ snps.Z / np.sqrt(w @ np.corrcoef(x) @ w)])
    assert set(associate.genes.pos) == {tss - 777}
    assert result.z["c"] == result.z["ONE"]  # Where no model has a p-value, FUSION takes the first.
    assert len(associate(tmp_path / "Blood.pos", "--reference", world / "panel.vcf", "--method=enet")) == 3


def test_several_sources_stand_side_by_side(simulated_run, world, associate):
    expected = associate(simulated_run)
    files = [world / "predictdb/Tissue_01.db", world / "predictdb/Tissue_03.db"]
    result = associate(*files, "--reference", world / "panel.vcf")
    assert_same_z(result, expected.query("tissue in ['Tissue_01', 'Tissue_03']"))
    assert "Tissue_01 is in several" in associate.refusal(simulated_run, files[0])
    other = shutil.copy(files[0], world / "Other.db")
    result = associate(simulated_run, other, "--reference", world / "panel.vcf")
    assert_same_z(result.drop("Other", level=1), expected)


@pytest.mark.parametrize("source", ["predictdb", "fusion"])
@pytest.mark.parametrize("target", ["tsv", "predictdb", "fusion"])
@pytest.mark.slow
def test_conversion_keeps_the_z_scores(world, associate, tmp_path, source, target):
    panel = ["--reference", world / "panel.vcf"]
    expected = associate(world / source, *panel, "--no-loci")
    ebtwas("export", world / source, *panel, "--format", target, "--out", tmp_path / "converted")
    result = associate(tmp_path / "converted", *panel, "--no-loci")
    if (source, target) == ("predictdb", "fusion"):  # FUSION's files hold no A/T or C/G SNP, so those are moved.
        assert result.z.corr(expected.z) > 0.98
    else:
        assert_same_z(result, expected)


def test_predictions_equal_the_runs(simulated_run, world, tmp_path):
    def predict(models):
        ebtwas("predict", models, "--genotypes", world / "panel.vcf", "--out", tmp_path / "p.tsv")
        return pd.read_csv(tmp_path / "p.tsv", sep="\t", index_col=[0, 1, 2]).predicted.sort_index()

    expected = predict(simulated_run)
    ebtwas("export", world / "predictdb", "--out", tmp_path / "w.tsv")
    for models in (world / "predictdb", tmp_path / "w.tsv"):
        np.testing.assert_allclose(predict(models), expected, atol=1e-8)
    by_rsid = predict(edited(world, tmp_path, "ALTER TABLE weights DROP COLUMN varID"))
    np.testing.assert_allclose(by_rsid, expected[by_rsid.index], atol=1e-8)
    assert "Give --reference" in refused("export", world / "fusion", "--out", tmp_path / "x.tsv")


def test_damaged_and_foreign_files_get_a_clear_error(world, associate, tmp_path):
    for statement, words in {
        "DROP TABLE extra": "no table extra",
        "ALTER TABLE weights RENAME TO w; CREATE VIEW weights AS SELECT * FROM w": "no table weights",
        "ALTER TABLE weights DROP COLUMN eff_allele": "lacks eff_allele",
        "UPDATE weights SET weight = 'high' WHERE rowid = 3": "row 3",
    }.items():
        assert words in associate.refusal(edited(world, tmp_path, statement))
    path = tmp_path / "Tissue_01.db"
    path.write_bytes((world / "predictdb/Tissue_01.db").read_bytes()[:5000])
    assert "damaged database" in associate.refusal(path)
    path.write_text("<html>Not found</html>")
    assert "not a PredictDB file" in associate.refusal(path)
    fusion = shutil.copytree(world / "fusion", tmp_path / "fusion")
    assert "holds no LD" in associate.refusal(fusion)
    model = sorted(fusion.glob("Tissue_01/*"))[0]
    assert ".pos file that lists it" in associate.refusal(model)
    model.write_bytes(model.read_bytes()[:-30])
    assert f"{model} is damaged" in associate.refusal(fusion)
    model.unlink()
    assert "Tissue_01.pos, line" in associate.refusal(fusion)
    rewrite(fusion / "Tissue_01.pos", lambda text: text.replace("WGT", "FILE"))
    assert "no column WGT" in associate.refusal(fusion)


def test_the_export_for_ctwas_has_no_palindrome(simulated_run, world, tmp_path):
    def alleles(folder):
        with closing(sqlite3.connect(folder / "Tissue_01.db")) as connection:
            return {pair for (pair,) in connection.execute("SELECT ref_allele || eff_allele FROM weights")}

    done = ebtwas("export", simulated_run, "--format=ctwas", "--gwas", world / "gwas.tsv", "--out", tmp_path / "c")
    assert alleles(world / "predictdb") & {"AT", "CG"} and not alleles(tmp_path / "c") & {"AT", "CG"}
    assert "preprocess_weights" in done.stdout and "Without --gwas" not in done.stderr
    assert "Without --gwas" in ebtwas("export", simulated_run, "--format=ctwas", "--out", tmp_path / "c").stderr


def test_a_gwas_of_another_build_goes_by_rsid_without_a_panel(world, associate, tmp_path):
    expected, gwas = associate(world / "predictdb/Tissue_01.db"), pd.read_csv(world / "gwas.tsv", sep="\t")
    gwas.assign(pos=gwas.pos + 1).to_csv(tmp_path / "g.tsv", sep="\t", index=False)
    assert_same_z(associate(world / "predictdb/Tissue_01.db", gwas=tmp_path / "g.tsv"), expected)


def test_a_covariance_that_lacks_many_weights_draws_a_warning(world, associate, tmp_path):
    pd.read_csv(world / "predictdb/Tissue_01.txt.gz", sep=" ")[:500].to_csv(tmp_path / "c.txt", sep=" ", index=False)
    associate(world / "predictdb/Tissue_01.db", "--covariance", tmp_path / "c.txt")
    assert "Check that each tissue has its own file" in associate.log


@pytest.mark.parametrize("changed", ["fusion/Tissue_01/*", "panel.vcf", "predictdb/Tissue_01.txt.gz"])
@pytest.mark.slow
def test_resuming_notices_every_file_that_is_read(world, tmp_path, changed):
    copy = shutil.copytree(world, tmp_path / "copy")
    (copy / "traits.tsv").write_text("trait\tgwas\nA\tgwas.tsv\n")
    models = ["fusion/Tissue_01.pos", "--reference", copy / "panel.vcf"]
    if changed.startswith("predictdb"):
        models = ["predictdb/Tissue_01.db"]
    command = ["associate", copy / models[0], *models[1:], "--traits", copy / "traits.tsv", "--out", tmp_path / "out"]
    ebtwas(*command, "--no-loci")
    assert "finished before" in ebtwas(*command, "--no-loci").stderr
    next(copy.glob(changed)).touch()
    assert "finished before" not in ebtwas(*command, "--no-loci").stderr


def test_a_run_keeps_what_it_knows_beside_other_models(world, cohort, tmp_path):
    cohort.expression["T1"][:] = np.random.default_rng(0).normal(size=cohort.expression["T1"].shape)
    inputs = cohort.write()
    rewrite(inputs["genotypes"], lambda text: re.sub(r"\|[01]", "", text))  # haploid
    run = cohort.run("--selection=window", "--select-once", "--folds=3", inputs=inputs, cv=True)

    def predict(*models):
        options = ["--genotypes", inputs["genotypes"], "--drop-failed", "--min-overlap=0", "--out", tmp_path / "p.tsv"]
        assert "scores are optimistic" in ebtwas("predict", *models, *options).stderr
        return pd.read_csv(tmp_path / "p.tsv", sep="\t", index_col=[2, 1, 0]).predicted.sort_index()

    expected = predict(run)
    assert len(expected) < 12 * len(cohort.donors)
    pd.testing.assert_series_equal(predict(run, world / "predictdb/Tissue_01.db"), expected)


def test_without_a_panel_the_page_says_that_snps_are_dropped(world, associate, tmp_path):
    pd.read_csv(world / "gwas.tsv", sep="\t")[::2].to_csv(tmp_path / "g.tsv", sep="\t", index=False)
    associate(world / "predictdb", gwas=tmp_path / "g.tsv")
    page = (tmp_path / "twas/report.html").read_text()
    assert "SNPs dropped, with" in page and "moved" not in page


def test_a_gtf_gives_exported_weights_the_runs_genes_and_loci(simulated, simulated_run, world, associate, tmp_path):
    options = ["--reference", world / "panel.vcf", "--gtf", simulated / "genes.gtf"]
    associate(simulated_run, *options)
    expected, priors = associate.genes, re.findall("and [.\\d]+ elsewhere", associate.log)
    ebtwas("export", simulated_run, "--out", tmp_path / "w.tsv")
    associate(tmp_path / "w.tsv", *options)
    assert associate.genes.pos.equals(expected.pos) and re.findall("and [.\\d]+ elsewhere", associate.log) == priors

    shifted = pd.read_csv(simulated / "genes.gtf", sep="\t", header=None, comment="#")
    shifted[[3, 4]] += 600_000
    shifted.to_csv(tmp_path / "other.gtf", sep="\t", header=False, index=False, quoting=csv.QUOTE_NONE)
    associate(tmp_path / "w.tsv", *options[:3], tmp_path / "other.gtf")
    assert "another genome build" in associate.log and (associate.genes.pos - expected.pos).abs().median() < 100_000


def edited_covariances(world, tmp_path, edit):
    shutil.copy(world / "predictdb/Tissue_01.db", tmp_path)
    rows = pd.read_csv(world / "predictdb/Tissue_01.txt.gz", sep=" ")
    edit(rows).to_csv(tmp_path / "Tissue_01.txt.gz", sep=" ", index=False)
    return tmp_path / "Tissue_01.db"


def test_the_tables_of_one_database_may_differ_in_their_versions(world, associate, tmp_path):
    expected = associate(world / "predictdb/Tissue_01.db")
    database = edited_covariances(world, tmp_path, lambda rows: rows.assign(GENE=rows.GENE.str.replace("GENE", "ENSG")))
    with closing(sqlite3.connect(database)) as connection, connection:
        for name, version in (("weights", ".9"), ("extra", ".1")):
            connection.execute(f"UPDATE {name} SET gene = replace(gene, 'GENE', 'ENSG') || '{version}'")
    np.testing.assert_allclose(associate(database).z, expected.z)


def test_an_impossible_covariance_is_named_as_the_cause(world, associate, tmp_path):
    def spoil(rows):
        spoil.gene = rows.GENE[rows.RSID1 != rows.RSID2].iloc[0]
        return rows.assign(VALUE=rows.VALUE.mask((rows.RSID1 != rows.RSID2) & (spoil.gene == rows.GENE), 5))

    associate(edited_covariances(world, tmp_path, spoil))
    assert "covariances" in associate.genes.reason[spoil.gene] and "impossible" in associate.log
    assert "variance\n" not in associate.log and "own file" not in associate.log


@pytest.mark.parametrize(
    "respell",
    [
        lambda row: row.assign(chrom=row.chrom.str[3:]),
        lambda row: row.assign(ref=row.ref + "T", alt=row.alt + "T"),
        lambda row: row.assign(ref=row.alt, alt=row.ref),
    ],
)
def test_a_table_with_two_weights_for_one_variant_is_refused_in_any_spelling(simulated_run, world, tmp_path, respell):
    ebtwas("export", simulated_run, "--out", path := tmp_path / "weights.tsv")
    rows = pd.read_csv(path, sep="\t")
    again = respell(rows[rows.ref.str.len() == rows.alt.str.len()].head(1))
    pd.concat([rows, again]).to_csv(path, sep="\t", index=False)
    assert "two weights" in refused("predict", path, "--genotypes", world / "panel.vcf", "--out", tmp_path / "p")
