"""What exports say of themselves, and what is read back from that."""

import json
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from helpers import ebtwas, rewrite, table

from ebtwas.output.export import tsv


@pytest.mark.parametrize(
    ("contig", "options", "build"),
    [
        ("chr1", [], "unknown"),
        ("chr1,length=248956422,assembly=b37", [], "GRCh38"),
        ("chr1,assembly=ARS-UCD1.2", [], "ARS-UCD1.2"),
        ("chr1", ["--genome-build=GRCm39"], "GRCm39"),
    ],
)
def test_a_database_says_how_it_was_made(cohort, contig, options, build):
    inputs = cohort.write()
    rewrite(inputs["genotypes"], lambda text: text.replace("ID=chr1>", f"ID={contig}>"))
    (genes := cohort.path("genes.txt")).write_text("\n".join(cohort.tss))
    run = cohort.run("--maf=0.1", "--genes", genes, inputs=inputs)
    ebtwas("export", run, "--format=predictdb", "--out", out := cohort.path("db"), *options)
    with closing(sqlite3.connect(out / "T1.db")) as connection:
        [info] = pd.read_sql("SELECT * FROM sample_info", connection).itertuples()
    assert (info.n_samples, info.tissue, info.genome_build) == (cohort.expression["T1"].shape[1], "T1", build)
    assert json.loads(info.settings)["maf"] == 0.1 and info.method == "ls" and info.version.startswith("ebtwas 0.")
    about = (out / "about.json").read_text()
    assert json.loads(about)["genome_build"] == build and str(cohort.folder) not in about


def test_a_table_is_read_back_with_its_scores_and_tss(simulated, simulated_run, tmp_path):
    ebtwas("export", simulated_run, "--out", weights := tmp_path / "weights.tsv.gz")
    listed = pd.read_csv(tmp_path / "weights.models.tsv", sep="\t").merge(table(simulated_run, "genes"), on="gene_id")
    assert len(listed) > 20 and (listed.tss == listed.start).all()

    def tested(models, *options):
        inputs = ["--gwas", simulated / "gwas/gwas.tsv", "--rsid-map", simulated / "rsids.tsv", "--no-loci"]
        panel = ["--reference", simulated / "genotypes.vcf.gz"]
        tested.log = ebtwas("associate", models, *inputs, *panel, "--out", tmp_path / "twas", *options).stderr
        pairs, genes = (pd.read_csv(tmp_path / f"twas/{name}.tsv", sep="\t") for name in ("associations", "genes"))
        pairs = pairs.merge(genes[["gene_id", "pos"]]).sort_values(["gene_id", "tissue"], ignore_index=True)
        return pairs[["gene_id", "tissue", "z", "cv_r2", "cv_pval", "pos"]]

    for options in ([], ["--drop-failed"], ["--min-r2=0.1"]):
        pd.testing.assert_frame_equal(tested(weights, *options), tested(simulated_run, *options))
    pd.read_csv(weights, sep="\t").iloc[1:].to_csv(weights, sep="\t", index=False)
    assert tested(weights).cv_r2.isna().sum() == 1 and "1 models of" in tested.log


def test_the_rows_of_the_models_are_the_same_in_any_batches(simulated_run, tmp_path, monkeypatch):
    monkeypatch.setattr(tsv, "BATCH_MODELS", 7)
    ebtwas("export", simulated_run, "--out", tmp_path / "weights.tsv")
    weights, listed = (pd.read_csv(tmp_path / name, sep="\t") for name in ("weights.tsv", "weights.models.tsv"))
    assert len(listed) > 14
    assert listed.n_snps.tolist() == weights.groupby(["gene_id", "tissue"], sort=False).size().tolist()
    both = listed.merge(table(simulated_run, "scores"), on=["gene_id", "tissue", "method"])
    assert len(both) == len(listed) and both.r2_x.to_numpy() == pytest.approx(both.r2_y.to_numpy())
