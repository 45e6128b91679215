"""`associate --traits` against the same traits one at a time."""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import ebtwas, refused

from ebtwas.association import ld_sources

COLUMNS = {"chrom": "chr", "pos": "pos", "ea": "EA", "oa": "NEA", "z": "z", "n": "n"}


@pytest.fixture
def table(gwas, tmp_path):
    """Two traits on the same variants, one on fewer and in two files, and one more like the first."""
    sparse = gwas.sample(frac=0.5, random_state=0)
    files = {
        "a": gwas,
        "b": gwas.assign(z=-gwas.z),
        "c1": sparse[sparse.chrom == "1"],
        "c2": sparse[sparse.chrom == "2"],
    }
    for name, rows in files.items():
        rows[list(COLUMNS)].rename(columns=COLUMNS).to_csv(tmp_path / f"{name}.tsv", sep="\t", index=False)
    path = tmp_path / "traits.csv"
    path.write_text("trait,gwas,n,h2\nA,a.tsv,,\nB,b.tsv,5000,0.1\nC,c1.tsv,NA,auto\nC,c2.tsv,NA,auto\nD,a.tsv,,\n")
    return path


def statuses(out):
    return pd.read_csv(out / "traits.tsv", sep="\t", index_col=0).status.to_dict()


def test_each_trait_gets_what_it_would_alone_and_shares_the_work(simulated_run, table, tmp_path, monkeypatch):
    passes, over_genes = [], ld_sources.over_genes
    monkeypatch.setattr(ld_sources, "over_genes", lambda *a, **k: passes.append(1) or over_genes(*a, **k))
    ebtwas("associate", simulated_run, "--traits", table, "--out", out := tmp_path / "out")
    assert len(passes) == 3
    alone = {
        "A": ["--gwas", tmp_path / "a.tsv"],
        "B": ["--gwas", tmp_path / "b.tsv", "--gwas-n=5000", "--gwas-h2=0.1"],
        "C": ["--gwas", tmp_path / "c1.tsv", "--gwas", tmp_path / "c2.tsv", "--gwas-h2=auto"],
    }
    for name, options in alone.items():
        ebtwas("associate", simulated_run, *options, "--out", tmp_path / "alone")
        for file in ("genes.tsv", "associations.tsv", "loci.tsv"):
            assert (out / name / file).read_text() == (tmp_path / "alone" / file).read_text()
    summary = pd.read_csv(out / "traits.tsv", sep="\t", index_col=0)
    genes = pd.read_csv(out / "A/genes.tsv", sep="\t")
    assert summary.top_gene["A"] == genes.gene_id[0] and summary.n_bonferroni["A"] == (genes.bonferroni < 0.05).sum()
    assert summary.n_causal["A"] == (genes.pip > 0.8).sum()
    assert summary.n_loci["A"] == len(pd.read_csv(out / "A/loci.tsv", sep="\t")) > 0


def test_a_faulty_file_costs_its_trait_alone_and_the_rest_is_kept(simulated_run, table, tmp_path):
    command = ["associate", simulated_run, "--traits", table, "--no-loci", "--out", tmp_path / "out"]
    whole = (tmp_path / "b.tsv").read_text()
    (tmp_path / "b.tsv").write_text("no\tstatistics\n1\there\n")
    os.rename(tmp_path / "c2.tsv", tmp_path / "aside")
    assert "2 traits of 4 failed: B, C" in refused(*command)
    assert statuses(tmp_path / "out") == {"A": "ok", "B": "failed", "C": "failed", "D": "ok"}
    assert not (tmp_path / "out/B").exists() and "b.tsv" in (tmp_path / "out/traits.html").read_text()
    (tmp_path / "b.tsv").write_text(whole)
    os.rename(tmp_path / "aside", tmp_path / "c2.tsv")
    assert "2 traits were finished before" in ebtwas(*command).stderr
    assert set(statuses(tmp_path / "out").values()) == {"ok"}

    (tmp_path / "out/D/genes.tsv").unlink()
    assert "3 traits were finished before" in ebtwas(*command).stderr

    # A changed file, or another option, is no finished work.
    (tmp_path / "a.tsv").write_text(whole + "\n")
    assert "2 traits were finished before" in ebtwas(*command).stderr
    z = [pd.read_csv(tmp_path / f"out/{name}/associations.tsv", sep="\t").z_raw for name in "AB"]
    np.testing.assert_allclose(*z)
    assert "finished before" not in ebtwas(*command, "--tissue=Tissue_01").stderr


def test_shards_split_the_traits(simulated_run, table, tmp_path):
    command = ["associate", simulated_run, "--traits", table, "--no-loci", "--out", tmp_path / "out"]
    ebtwas(*command, "--shard=2/2")
    assert statuses(tmp_path / "out") == {"A": "pending", "B": "ok", "C": "pending", "D": "ok"}
    ebtwas(*command, "--shard=1/2")
    page = (tmp_path / "out/traits.html").read_text()
    assert 'href="B/report.html"' in page and "A (+" in page and "B (-" in page
    assert set(statuses(tmp_path / "out").values()) == {"ok"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,file\nA,a.tsv\n", "needs the columns trait and gwas"),
        ("trait,gwas\n../A,a.tsv\n", "line 2"),
        ("trait,gwas\ntraits.tsv,a.tsv\n", "line 2"),
        ("trait,gwas,h2\nA,a.tsv,20\n", "h2 from 0 to 1"),
        ("trait,gwas\nA,a.tsv\na,b.tsv\n", "differ only in case"),
    ],
)
def test_a_faulty_table_is_refused(simulated_run, table, tmp_path, text, words):
    table.write_text(text)
    assert words in refused("associate", simulated_run, "--traits", table, "--out", tmp_path / "out")


def test_a_trait_is_kept_only_with_the_same_files_and_content(simulated_run, table, tmp_path):
    command = ["associate", simulated_run, "--traits", table, "--no-loci", "--out", tmp_path / "out"]
    table.write_text("trait,gwas\nA,a.tsv\n")
    ebtwas(*command)
    before = (tmp_path / "a.tsv").stat()
    (tmp_path / "a.tsv").write_text((tmp_path / "a.tsv").read_text().replace("\tEA\tNEA", "\tNEA\tEA"))
    os.utime(tmp_path / "a.tsv", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "finished before" not in ebtwas(*command).stderr
    table.write_text("trait,gwas\nA,a.tsv\nA,absent.tsv\n")
    assert "1 trait of 1 failed" in refused(*command)
