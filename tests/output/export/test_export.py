"""The exports, read by their real consumers."""

import gzip
import io
import re
import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import COMMAND, ebtwas, need, read_dosages, refused, shell, table
from scipy.stats import false_discovery_control, norm, t

PYTWAS = [sys.executable, "-c", "from pytwas.cli import main; main()"]
R_SCRIPT = """
arguments <- commandArgs(TRUE)
gwas <- read.table(arguments[2], header = TRUE, as.is = TRUE)
ld <- as.matrix(read.table(arguments[3], header = TRUE, row.names = 1, check.names = FALSE))
models <- read.table(file.path(arguments[1], "Tissue_01.pos"), header = TRUE, as.is = TRUE)
stopifnot(c("WGT", "ID", "CHR", "P0", "P1") %in% names(models), is.integer(models$CHR))
for (row in seq_len(nrow(models))) {
  loaded <- load(file.path(arguments[1], models$WGT[row]))
  stopifnot(setequal(loaded, c("wgt.matrix", "snps", "cv.performance", "hsq", "hsq.pv", "N.tot")))
  stopifnot(is.matrix(wgt.matrix), is.data.frame(snps), dim(snps) == c(nrow(wgt.matrix), 6),
            identical(rownames(wgt.matrix), snps[, 2]), identical(colnames(wgt.matrix), c("finemap", "top1")),
            identical(dimnames(cv.performance), list(c("rsq", "pval"), colnames(wgt.matrix))),
            identical(unname(cv.performance[, "top1"]), c(NA_real_, NA_real_)))
  at <- match(snps[, 2], gwas$SNP)
  z <- ifelse(gwas$A1[at] == snps[, 5], 1, -1) * gwas$Z[at]
  w <- wgt.matrix[, which.min(cv.performance["pval", ])]
  variance <- w %*% cor(ld[, snps[, 2], drop = FALSE]) %*% w
  cat(models$ID[row], sum(w * z) / sqrt(variance), cv.performance["rsq", 1], hsq, hsq.pv, N.tot,
      nrow(snps), wgt.matrix[1, "top1"], snps[1, 2], "\\n")
}
"""


def query(path, sql):
    with closing(sqlite3.connect(path)) as connection:
        return pd.read_sql(sql, connection)


@pytest.fixture(scope="module")
def exported(simulated, simulated_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    for kind in ("predictdb", "fusion", "tsv"):
        names = ["--rsid-map", simulated / "rsids.tsv", "--gtf", simulated / "genes.gtf"]
        assert (
            "keep_non_rsid"
            not in ebtwas("export", simulated_run, "--format", kind, "--out", folder / kind, *names).stdout
        )
    return folder


def z_scores(simulated, weights):
    """sum(w sd z) / sqrt(w' Cov w), by tissue and gene."""
    dosage, gwas = (
        read_dosages(simulated / "genotypes.vcf.gz"),
        pd.read_csv(simulated / "gwas/gwas.tsv", sep="\t", index_col=0),
    )
    dosage.index, rows = gwas.index, []
    for (tissue, gene, name), model in pd.read_csv(weights, sep="\t").groupby(["tissue", "gene_id", "gene_name"]):
        x, reported, w = dosage.loc[model.rsid].to_numpy(), gwas.loc[model.rsid], model.weight.to_numpy()
        z = np.where(reported.A1.to_numpy() == model.alt.to_numpy(), 1, -1) * reported.Z.to_numpy()
        rows.append((tissue, gene, name, (w * x.std(axis=1, ddof=1)) @ z / (w @ x).std(ddof=1)))
    return pd.DataFrame(rows, columns=["tissue", "gene", "name", "z"])


@pytest.fixture(scope="module")
def formula(simulated, exported):
    return z_scores(simulated, exported / "tsv")


@pytest.mark.slow
def test_spredixcan_and_smultixcan(simulated, simulated_run, exported, formula, tmp_path):
    models, results = exported / "predictdb", tmp_path / "twas"
    results.mkdir()
    planted = pd.read_csv(simulated / "truth/trait_gene.tsv", sep="\t").iloc[0]
    ebtwas(
        "predict", simulated_run, "--genotypes", simulated / "gwas/genotypes.vcf.gz", "--out", tmp_path / "predicted"
    )
    trait = pd.read_csv(simulated / "gwas/trait.tsv", sep="\t", index_col=0).trait
    for tissue in {planted.tissue, "Tissue_01", "Tissue_02"}:
        shell(
            *PYTWAS,
            "spredixcan",
            "--model_db_path",
            models / f"{tissue}.db",
            "--covariance",
            models / "covariance.txt.gz",
            "--gwas_file",
            simulated / "gwas/gwas.tsv",
            "--zscore_column",
            "Z",
            "--output_file",
            results / f"{tissue}.csv",
        )
        z = pd.read_csv(results / f"{tissue}.csv", index_col="gene").zscore.sort_index()
        np.testing.assert_allclose(z, formula[formula.tissue == tissue].z, atol=1e-6)
        r = pd.read_csv(tmp_path / f"predicted/{tissue}.predicted.tsv", sep="\t", index_col=0).corrwith(trait, axis=1)
        agreement = z.corr(r * np.sqrt((len(trait) - 2) / (1 - r**2)))
        print(f"{tissue}: summary and individual-level z correlate at {agreement:.4f}")
        assert agreement > 0.99
        assert tissue != planted.tissue or (z.abs().idxmax() == planted.gene_id and z[planted.gene_id] > 5)
    shell(
        *PYTWAS,
        "smultixcan",
        "--models_folder",
        models,
        "--snp_covariance",
        models / "covariance.txt.gz",
        "--spredixcan_folder",
        results,
        "--cutoff_condition_number",
        30,
        "--output",
        tmp_path / "multi.tsv",
    )
    assert (
        pd.read_csv(tmp_path / "multi.tsv", sep=None, engine="python").nsmallest(1, "pvalue").gene.item()
        == planted.gene_id
    )


def test_the_columns_that_metaxcan_selects(simulated_run, exported):
    path = exported / "predictdb/Tissue_02.db"
    rows = query(path, "SELECT rsid, gene, weight, ref_allele, eff_allele, varID FROM weights")
    extra = query(
        path, "SELECT gene, genename, `n.snps.in.model`, `pred.perf.R2`, `pred.perf.pval`, `pred.perf.qval` FROM extra"
    ).set_index("gene")
    ours = table(simulated_run, "weights").query("method == 'finemap' and tissue == 'Tissue_02'")
    assert rows.values[:, 1:].tolist() == ours[["gene_id", "weight", "ref", "alt", "variant_id"]].values.tolist()
    scores = table(simulated_run, "scores").query("method == 'finemap' and tissue == 'Tissue_02'").set_index("gene_id")
    scores = scores.assign(q=false_discovery_control(scores.pval), n=ours.groupby("gene_id").size())
    np.testing.assert_allclose(extra.iloc[:, 1:], scores.loc[extra.index, ["n", "r2", "pval", "q"]])
    assert extra.genename.str.startswith("SIM").all()
    covariance = pd.read_csv(exported / "predictdb/covariance.txt.gz", sep=" ")
    assert list(covariance) == ["GENE", "RSID1", "RSID2", "VALUE"] and covariance.GENE.is_monotonic_increasing
    union = table(simulated_run, "weights").query("method == 'finemap'").groupby("gene_id").variant_id.nunique()
    assert list(covariance.groupby("GENE").size()) == list(union * (union + 1) // 2)
    assert not covariance.duplicated(["GENE", "RSID1", "RSID2"]).any()


def test_r_loads_the_fusion_files_and_gets_the_same_z(simulated, simulated_run, exported, formula, tmp_path):
    need("Rscript")
    rsids = pd.read_csv(simulated / "rsids.tsv", sep="\t", index_col=0).rs_id
    read_dosages(simulated / "genotypes.vcf.gz").rename(rsids).T.to_csv(
        tmp_path / "ld.tsv", sep="\t", index_label="donor"
    )
    (tmp_path / "check.R").write_text(R_SCRIPT)
    printed = shell(
        "Rscript", tmp_path / "check.R", exported / "fusion", simulated / "gwas/gwas.tsv", tmp_path / "ld.tsv"
    ).stdout
    columns = ["name", "z", "r2", "h2", "se", "pval", "n", "n_rows", "top1", "first"]
    theirs = pd.read_csv(io.StringIO(printed), sep=r"\s+", names=columns, index_col=0)
    # The same weights as a table: moved to the kept SNPs that FUSION can use.
    usable = table(simulated_run, "variants")
    usable = usable[(usable.ref + usable.alt).isin(["AG", "GA", "CT", "TC", "AC", "GT"])]
    names = ["--rsid-map", simulated / "rsids.tsv", "--gtf", simulated / "genes.gtf"]
    gwas = pd.read_csv(simulated / "gwas/gwas.tsv", sep="\t")
    gwas[gwas.SNP.isin(rsids[usable.variant_id])].to_csv(tmp_path / "usable.tsv", sep="\t", index=False)
    ebtwas("export", simulated_run, "--out", tmp_path / "w.tsv", "--gwas", tmp_path / "usable.tsv", *names)
    ours = z_scores(simulated, tmp_path / "w.tsv").query("tissue == 'Tissue_01'")
    scores, h2 = (
        table(simulated_run, name).query(f"tissue == 'Tissue_01' {more}").set_index("gene_id").loc[ours.gene]
        for name, more in (("scores", "and method == 'finemap'"), ("heritability", ""))
    )
    expected = np.column_stack([ours.z, scores.r2, h2.h2, h2.se, h2.pval, scores.n_samples])
    np.testing.assert_allclose(theirs.loc[ours.name, columns[1:7]], expected, atol=1e-4)
    assert (
        ours.z.corr(formula.query("tissue == 'Tissue_01'").set_index("gene").z[ours.gene].set_axis(ours.index)) > 0.99
    )

    # The rows are the locus, each with its marginal z.
    genes, dosage = (
        table(simulated_run, "genes").set_index("gene_id"),
        read_dosages(simulated / "genotypes.vcf.gz").rename(rsids),
    )
    expression = pd.read_csv(simulated / "expression/Tissue_01.expression.bed.gz", sep="\t", index_col=3).iloc[:, 3:]
    known = pd.read_csv(simulated / "covariates/Tissue_01.covariates.txt", sep="\t", index_col=0).T.assign(one=1)
    for gene, (_, row) in zip(ours.gene, theirs.loc[ours.name].iterrows(), strict=True):
        assert (
            row.n_rows
            >= ((usable.chrom == genes.chrom[gene]) & ((usable.pos - genes.start[gene]).abs() <= 5e5)).sum()
            > 50
        )
        both = np.column_stack([dosage.loc[row["first"], known.index], expression.loc[gene]])
        r, dof = np.corrcoef((both - known.to_numpy() @ np.linalg.lstsq(known, both)[0]).T)[0, 1], len(known) - 7
        assert row.top1 == pytest.approx(norm.isf(t.sf(r * np.sqrt(dof / (1 - r**2)), dof)), abs=0.01)


def test_what_metaxcan_and_ctwas_look_for(simulated, exported, tmp_path):
    folder = exported / "predictdb"
    assert [path.name for path in folder.iterdir() if re.match(".*db$", path.name)] == [
        path.name for path in folder.glob("T*.db")
    ]
    rows, extra = (query(folder / "Tissue_02.db", f"SELECT * FROM {name}") for name in ("weights", "extra"))
    assert (extra.phi > 0).all() and set(extra.gene_type) == {"protein_coding"}
    covariances = pd.read_csv(folder / "Tissue_02.txt.gz", sep=" ")
    assert set(zip(covariances.GENE, covariances.RSID1, strict=True)) == set(zip(rows.gene, rows.rsid, strict=True))
    assert len(covariances.merge(pd.read_csv(folder / "covariance.txt.gz", sep=" "))) == len(covariances)


def test_var_ids_are_positional_and_chromosome_x_is_23(cohort):
    cohort.sites["chrom"] = cohort.gene_chrom = "X"
    run = cohort.run(cv=True)
    ebtwas("export", run, "--format=predictdb", "--out", out := cohort.path("db"))
    rows = query(out / "T0.db", "SELECT * FROM weights")
    assert list(rows.varID) == [f"chrX_{rsid[2:]}_A_G" for rsid in rows.rsid]
    printed = ebtwas("export", run, "--format=fusion", "--out", out := cohort.path("fusion")).stdout
    assert "--chr 23 " in printed
    listed = pd.read_csv(out / "T0.pos", sep="\t")
    assert (
        set(listed.CHR)
        == set(
            rdata.read_rda(out / listed.WGT[0], constructor_dict={"data.frame": lambda columns, _: columns})["snps"][
                "V1"
            ]
        )
        == {23}
    )


def test_an_export_for_a_gwas_loses_no_model_and_agrees_with_associate(simulated, simulated_run, gwas, tmp_path):
    columns = {"chrom": "CHR", "pos": "BP", "id": "SNP", "ea": "A1", "oa": "A2", "z": "Z", "n": "N"}
    sparse = gwas.sample(frac=0.4, random_state=0)
    sparse[list(columns)].rename(columns=columns).to_csv(path := tmp_path / "g.tsv", sep="\t", index=False)
    ebtwas("export", simulated_run, "--format=predictdb", "--gwas", path, "--out", out := tmp_path / "db")
    ebtwas("associate", simulated_run, "--gwas", path, "--gwas-h2=0.2", "--out", tmp_path / "twas")
    expected = pd.read_csv(tmp_path / "twas/associations.tsv", sep="\t").query(
        "tissue == 'Tissue_02' and status == 'ok'"
    )
    rows, extra = (query(out / "Tissue_02.db", f"SELECT * FROM {name}") for name in ("weights", "extra"))
    assert list(extra.gene) == list(expected.gene_id) and set(rows.rsid) <= set(sparse.id)
    np.testing.assert_allclose(extra.phi, expected.phi, rtol=1e-5)
    z, covariance = (
        pd.read_csv(out / "gwas.tsv", sep="\t", index_col=0).Z,
        pd.read_csv(out / "Tissue_02.txt.gz", sep=" "),
    )
    for gene, z_raw in zip(expected.gene_id, expected.z_raw, strict=True):
        w = rows[rows.gene == gene].set_index("rsid").weight
        upper = (
            covariance[gene == covariance.GENE]
            .pivot(index="RSID1", columns="RSID2", values="VALUE")
            .loc[w.index, w.index]
        )
        full = upper.fillna(upper.T)
        assert (w * np.sqrt(np.diag(full))) @ z[w.index] / np.sqrt(w @ full @ w) == pytest.approx(z_raw, abs=1e-6)

    sparse.assign(cm=0)[["chrom", "id", "cm", "pos", "ea", "oa"]].to_csv(
        tmp_path / "p.bim", sep="\t", index=False, header=False
    )
    sparse.id.to_csv(tmp_path / "ids.txt", index=False, header=False)
    for options in (
        ["--gwas", tmp_path / "p.bim"],
        ["--gwas", tmp_path / "ids.txt", "--rsid-map", simulated / "rsids.tsv"],
    ):
        ebtwas("export", simulated_run, "--out", tmp_path / "w.tsv", *options)
        moved = pd.read_csv(tmp_path / "w.tsv", sep="\t").query("tissue == 'Tissue_02'")
        assert list(moved.variant_id) == list(rows.rsid) and list(moved.weight) == pytest.approx(list(rows.weight))


def test_failed_models_are_counted_and_leaky_scores_are_marked(simulated, simulated_run, tmp_path):
    pairs = table(simulated_run, "weights").merge(table(simulated_run, "scores")).query("method == 'finemap'")
    failed = pairs[pairs.pmse >= pairs.null_pmse].groupby(["gene_id", "tissue"]).ngroups
    run = shutil.copytree(simulated_run, tmp_path / "run")
    commands = [
        ["export", run, "--format=predictdb"],
        ["predict", run, "--genotypes", simulated / "genotypes.vcf.gz"],
        ["associate", run, "--gwas", simulated / "gwas/gwas.tsv", "--rsid-map", simulated / "rsids.tsv"],
    ]
    for command in commands:
        log = ebtwas(*command, "--out", tmp_path / command[0]).stderr
        assert failed and f"warning: {failed} of " in log and "--drop-failed" in log and "optimistic" not in log
    ebtwas("export", run, "--drop-failed", "--out", tmp_path / "w.tsv")
    assert len(pd.read_csv(tmp_path / "w.tsv", sep="\t")) == (pairs.pmse < pairs.null_pmse).sum()
    assert "optimistic" in ebtwas("cv", run, "--select-once", "--method=ls").stdout
    for command in commands:
        assert "optimistic" in ebtwas(*command, "--method=ls", "--out", tmp_path / command[0]).stderr
    assert (
        query(tmp_path / "export/Tissue_01.db", "SELECT * FROM extra")["pred.perf.note"]
        .str.contains("optimistic")
        .all()
    )
    assert "optimistic" in (tmp_path / "associate/report.html").read_text()


def test_printed_commands_pass_users_text_as_text(cohort):
    cohort.sites["chrom"] = cohort.gene_chrom = "gi|42|ref"
    for old, new in (("T0", "肝臓"), ("T1", "脳の皮"), ("T2", "covariance")):
        cohort.expression[new], cohort.covariates[new] = cohort.expression.pop(old), cohort.covariates.pop(old)
    run, out = cohort.run(cv=True), cohort.folder / "a b;$(false)"
    stubs = "".join(f'{name}() {{ printf "%s\\n" "$@"; }}\n' for name in ("Rscript", "SPrediXcan.py", "python3"))
    for kind, word in (("fusion", "GI|42|REF"), ("predictdb", f"{out}/covariance.txt.gz")):
        shutil.rmtree(out, ignore_errors=True)
        printed = ebtwas("export", run, "--format", kind, "--out", out).stdout
        assert word in shell("bash", "-eo", "pipefail", "-c", stubs + printed, cwd=cohort.folder).stdout.splitlines()
    key = pd.read_csv(out / "tissues.tsv", sep="\t", index_col=0).file_name
    assert key["肝臓"] == "__" and all((out / f"{name}.db").exists() for name in key) and len(key) == 4


def test_tsv_takes_the_first_method_unless_told_and_thresholds_drop_models(simulated_run, tmp_path):
    def export(*options):
        log = ebtwas("export", simulated_run, "--format=tsv", "--out", tmp_path / "w.tsv.gz", *options).stderr
        return pd.read_csv(tmp_path / "w.tsv.gz", sep="\t"), log

    stored = table(simulated_run, "weights")
    assert list(export()[0].weight) == pytest.approx(list(stored[stored.method == "finemap"].weight), abs=1e-14)
    rows, log = export("--method=ols", "--min-r2=0.05", "--max-pval=0.01")
    passing = table(simulated_run, "scores").query("method == 'ols' and r2 >= 0.05 and pval <= 0.01")
    assert (
        list(rows.weight) == pytest.approx(list(stored.merge(passing).weight), abs=1e-14)
        and "below the thresholds" in log
    )
    assert set(export("--tissue=Tissue_03")[0].tissue) == {"Tissue_03"}
    assert "no tissue 'Liver'" in refused("export", simulated_run, "--out", tmp_path / "x", "--tissue=Liver")
    assert "not of uls" in refused("export", simulated_run, "--out", tmp_path / "x", "--method=uls")
    assert "Loosen" in refused("export", simulated_run, "--format=fusion", "--out", tmp_path / "x", "--min-r2=1")
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("kind", ["bim", "vcf"])
def test_a_partial_map_says_what_it_costs(simulated, simulated_run, tmp_path, kind):
    sites = pd.read_csv(simulated / "rsids.tsv", sep="\t").query("chr == 'chr1'")
    line = (
        "1\t{rs_id}\t0\t{variant_pos}\t{ref}\t{alt}\n"
        if kind == "bim"
        else "NC_000001.11\t{variant_pos}\t{rs_id}\t{ref}\tN,{alt}\t.\t.\t.\n"
    )
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n" * (kind == "vcf")
    (path := tmp_path / f"map.{kind}").write_text(
        header + "".join(line.format(**site) for site in sites.to_dict("records"))
    )
    done = ebtwas("export", simulated_run, "--format=predictdb", "--out", tmp_path / "db", "--rsid-map", path)
    lacking = table(simulated_run, "weights").query("method == 'finemap' and chrom == 'chr2'")
    assert (
        "--keep_non_rsid" in done.stdout
        and f"all of {lacking.groupby(['gene_id', 'tissue']).ngroups} models" in done.stderr
    )
    rows = query(tmp_path / "db/Tissue_01.db", "SELECT rsid, varID FROM weights")
    assert list(rows.rsid) == list(rows.varID.map(sites.set_index("variant_id").rs_id).fillna(rows.varID))
    path.write_text(header + line.format(rs_id="rs1", variant_pos=1, ref="A", alt="G"))
    assert "genome build" in refused(
        "export", simulated_run, "--format=predictdb", "--out", tmp_path / "db", "--rsid-map", path
    )


def test_export_replaces_only_its_own_earlier_output(simulated_run, tmp_path):
    for _ in range(2):
        ebtwas("export", simulated_run, "--format=predictdb", "--out", tmp_path / "db")
    (tmp_path / "db/notes.txt").write_text("mine")
    ebtwas("export", simulated_run, "--format=predictdb", "--out", tmp_path / "db")
    assert "not an earlier" in refused("export", simulated_run, "--format=fusion", "--out", tmp_path / "db")
    assert "part of the run" in refused("export", simulated_run, "--out", simulated_run / "weights.parquet")
    (tmp_path / "here").mkdir()
    shell(COMMAND, "export", simulated_run, "--format=predictdb", "--out", ".", cwd=tmp_path / "here")
    assert (tmp_path / "here/Tissue_01.db").exists() and (tmp_path / "db/notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_fusion_files_do_not_depend_on_jobs(simulated_run, tmp_path):
    contents = []
    for jobs in (1, 2):
        shell(COMMAND, "export", simulated_run, "--format=fusion", "--out", tmp_path / "out", "--jobs", jobs)
        files = sorted(tmp_path.rglob("*.RDat"))
        contents.append(
            ([gzip.decompress(path.read_bytes()) for path in files], (tmp_path / "out/Tissue_01.pos").read_text())
        )
    assert contents[0] == contents[1] and len(contents[0][0]) > 20


def test_hostile_names_are_escaped(cohort):
    gene, tissue = "../../x'); DROP TABLE extra;<script>$", "<img src=x onerror=1> $a'"
    old = next(iter(cohort.tss))
    cohort.tss[gene] = cohort.tss[old]
    cohort.expression = {name: values.rename({old: gene}) for name, values in cohort.expression.items()}
    cohort.expression[tissue], cohort.covariates[tissue] = cohort.expression.pop("T0"), cohort.covariates.pop("T0")
    run = cohort.run(cv=True)
    before = set(cohort.folder.iterdir())
    for kind in ("predictdb", "fusion"):
        ebtwas("export", run, "--format", kind, "--out", cohort.folder / kind)
    assert {path.name for path in set(cohort.folder.iterdir()) - before} == {"predictdb", "fusion"}
    assert gene in set(query(cohort.folder / "predictdb/T1.db", "SELECT genename FROM extra").genename)
    assert all(
        (cohort.folder / "fusion" / name).is_file()
        for name in pd.read_csv(cohort.folder / "fusion/T1.pos", sep="\t").WGT
    )


def test_a_run_without_scores(cohort):
    run = cohort.run()
    assert "ebtwas cv" in refused("export", run, "--format=fusion", "--out", cohort.path("x"))
    ebtwas("export", run, "--format=predictdb", "--out", out := cohort.path("db"))
    assert query(out / "T0.db", "SELECT `pred.perf.R2` FROM extra").isna().all(axis=None)
