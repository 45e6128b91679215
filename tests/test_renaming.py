"""Awkward but distinct names give the same numbers as plain ones."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import ebtwas, gt, linked_dosages, vcf_text
from hypothesis import given, settings
from hypothesis import strategies as st

from ebtwas.formats.tables.table import as_cell

N_DONORS, N_SNPS = 40, 8
PLAIN = {
    "genes": ["G1", "G2", "G3"],
    "tissues": ["A", "B"],
    "donors": [f"D{number}" for number in range(N_DONORS)],
    "contigs": ["1", "2", "3"],
}
GENES = ["na", "nan", "1-Mar", "007", "7", "#g", "a b", "A B", "é", "ENSG01.1", "ENSG01.2", "x'y", "all", "TRUE", "1e3"]
TISSUES = [("CD4+", "CD4-"), ("all", "NA"), ("liver", "Liver"), ("1", "01"), ("T cell", "T_cell"), ("#1", "é,ü")]
DONORS = ["#0", "#1", "01", "1", "-1", "S+", "S-", "s-", "S.", "a-b", "a_b", "a.b", "drop", "all", "X1", "é", "1e3"]
CONTIGS = ["Z", "W", "2L", "23", "25", "X", "scaffold_12", "NC_006127.5", "chrUn_gl1", "IV", "1A", "LG7", "MT", "33"]


def write_cohort(folder, names):
    """Each gene has a contig and a file of its own. The first two samples of the first tissue are swapped."""
    rng = np.random.default_rng(0)
    (folder / "expression").mkdir()
    records, gwas = [], []
    for gene, contig in zip(names["genes"], names["contigs"], strict=True):
        dosage = linked_dosages(rng, N_SNPS, N_DONORS, 0.3)
        for number, row in enumerate(dosage):
            records.append((contig, 1000 * (number + 1), ".", "A", "G", gt(row)))
            gwas.append((f"{contig}_{1000 * (number + 1)}_A_G", "G", "A", rng.normal()))
        for tissue in names["tissues"]:
            values = (2 * dosage[2] + rng.normal(size=N_DONORS)).round(4)
            rows = [["#chr", "start", "end", "gene_id", *names["donors"]], [contig, 3999, 4000, gene, *values]]
            with (folder / "expression" / f"{tissue}.{contig}.bed").open("w", encoding="utf-8") as file:
                csv.writer(file, delimiter="\t").writerows(rows)
    (folder / "g.vcf").write_text(vcf_text(names["donors"], records, names["contigs"]), encoding="utf-8")
    pd.DataFrame(gwas, columns=["SNP", "effect_allele", "other_allele", "z"]).to_csv(folder / "gwas.csv", index=False)
    one, two = map(as_cell, names["donors"][:2])
    tissue = as_cell(names["tissues"][0])
    swap = f"sample\tdonor\ttissue\n{one}\t{two}\t{tissue}\n{two}\t{one}\t{tissue}\n"
    (folder / "map.tsv").write_text(swap, encoding="utf-8")


def numbers(folder, names):
    """The weights, and the predictions and z-scores of the run and of its exports, by their plain names."""
    write_cohort(folder, names)
    genotypes, run = f"--genotypes={folder}/g.vcf", folder / "run"
    inputs = [genotypes, f"--expression={folder}/expression", f"--sample-map={folder}/map.tsv"]
    ebtwas("run", *inputs, "--method=ols", "--no-cv", "--out", run)
    ebtwas("export", run, "--out", folder / "w.tsv")

    def read(file, value):
        rows = pd.read_csv(folder / file, sep="\t", dtype=str, keep_default_na=False)
        keys = {"gene_id": "genes", "tissue": "tissues", "donor": "donors", "chrom": "contigs"}
        index = [rows[key].map(names[kind].index) for key, kind in keys.items() if key in rows]
        return rows.set_index(index)[value].astype(float).sort_index(kind="stable")

    found = [read("w.tsv", "weight")]
    for models in (run, folder / "w.tsv"):
        ebtwas("predict", models, genotypes, "--out", folder / "p.tsv")
        options = [f"--gwas={folder}/gwas.csv", f"--reference={folder}/g.vcf", "--no-loci"]
        ebtwas("associate", models, *options, "--out", folder / "twas")
        found += [read("p.tsv", "predicted"), read("twas/associations.tsv", "z")]
    return found


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return numbers(tmp_path_factory.mktemp("plain"), PLAIN)


@settings(max_examples=12)
@given(st.permutations(GENES), st.sampled_from(TISSUES), st.permutations(DONORS), st.permutations(CONTIGS))
def test_names_do_not_change_numbers(tmp_path_factory, expected, genes, tissues, donors, contigs):
    donors = donors + PLAIN["donors"][len(donors) :]
    names = {"genes": genes[:3], "tissues": list(tissues), "donors": donors, "contigs": contigs[:3]}
    for found, plain in zip(numbers(tmp_path_factory.mktemp("awkward"), names), expected, strict=True):
        assert len(plain) >= 6
        pd.testing.assert_series_equal(found, plain, rtol=1e-6, atol=1e-6)
