"""One cohort in other programs' layouts gives the same weights, or is refused for the right reason."""

import numpy as np
import pandas as pd
import pytest
from helpers import Cohort, assert_same, ebtwas, need, rewrite, shell, table, weights


@pytest.fixture
def cohort(tmp_path):
    """One tissue, in which donors and genes are numbered, as row numbers are."""
    cohort = Cohort(tmp_path, n_tissues=1)
    cohort.donors = [str(number) for number in np.random.default_rng(0).permutation(90) + 1]
    cohort.tss = dict(zip(["3", "1", "2"], cohort.tss.values(), strict=True))
    for values in (cohort.dosage, cohort.expression["T0"], cohort.covariates["T0"]):
        values.columns = cohort.donors
    cohort.expression["T0"].index = list(cohort.tss)
    cohort.covariates["T0"].loc["sex"] = np.arange(90) % 3 // 2
    return cohort


def named(rows, label):
    return rows.rename_axis(label).reset_index()


COVARIATES = {
    "pandas' row numbers": lambda rows: named(rows, "eid").to_csv(),
    "R's row numbers": lambda rows: named(rows, "IID").set_axis(range(1, 91)).to_csv(sep=" ", index_label=False),
    "row numbers read back": lambda rows: named(rows, "who").set_axis(range(1, 91)).to_csv(index_label="X"),
    "ID not first": lambda rows: named(rows, "sample_id")[["PC1", "sample_id", "PC2", "sex"]].to_csv(index=False),
    "eigenvec": lambda rows: named(rows, "IID").set_axis(["fam"] * 90).to_csv(sep=" ", header=False),
    "text first": lambda rows: (
        rows.assign(sex=rows.sex.map({0: "f", 1: "m"})).T[::-1].to_csv(sep=" ", index_label=False)
    ),
}


@pytest.mark.parametrize("layout", COVARIATES)
def test_covariates(cohort, layout):
    inputs = cohort.write()
    (path := cohort.path("covariates.txt")).write_text(COVARIATES[layout](cohort.covariates["T0"].T))
    assert_same(cohort.weights(inputs=inputs | {"covariates": path}), cohort.weights(inputs=inputs))


def test_plinks_missing_code_is_missing(cohort):
    cohort.covariates["T0"].iloc[0, :5] = np.nan
    inputs = cohort.write()
    named(cohort.covariates["T0"].T, "IID").to_csv(
        path := cohort.path("c.txt"), sep=" ", index_label="FID", na_rep="-9"
    )
    assert_same(cohort.weights(inputs=inputs | {"covariates": path}), cohort.weights(inputs=inputs))


# A heading, and a line for a gene on the minus strand. Its other end is beyond the window.
ANNOTATIONS = {
    "gff3": ("##gff-version 3", "chr1\t.\tgene\t{far}\t{tss}\t.\t-\t.\tID={gene};Name=x"),
    "ensembl gff3": ("##gff-version 3", "1\t.\tncRNA_gene\t{far}\t{tss}\t.\t-\t.\tID=gene:{gene};biotype=x"),
    "predictdb": ("gene_id\tgene_name\tchr\tstart\tend\tstrand", "{gene}\tx\t1\t{far}\t{tss}\t-"),
    "biomart": (
        "Gene stable ID,Chromosome/scaffold name,Gene start (bp),Gene end (bp),Strand",
        "{gene},1,{far},{tss},-1",
    ),
    "matrix eqtl": ("geneid chr left right", "{gene} chr1 {tss} {tss}"),
}
MATRICES = {
    "plain": lambda rows: rows.to_csv(sep="\t", index_label="gene"),
    "row numbers": lambda rows: named(rows, "gene_id").set_axis([1, 2, 3]).to_csv(),
    "gct": lambda rows: (
        "#1.3\n3\t90\t2\t0\n"
        + pd.concat(
            [pd.DataFrame({"Name": rows.index, "Description": "x"}), rows.reset_index(drop=True)], axis=1
        ).to_csv(sep="\t", index_label="id")
    ),
}


@pytest.mark.parametrize(
    ("matrix", "annotation"), [*(("plain", a) for a in ANNOTATIONS), ("row numbers", "gff3"), ("gct", "gff3")]
)
def test_matrices_and_annotations(cohort, matrix, annotation):
    inputs, (heading, line) = cohort.write(), ANNOTATIONS[annotation]
    files = {"expression": cohort.path("e") / "T0.txt", "annotation": cohort.path("genes.txt")}
    files["expression"].parent.mkdir()
    files["expression"].write_text(MATRICES[matrix](cohort.expression["T0"]))
    lines = [line.format(gene=gene, tss=tss, far=tss - 2_000_000) for gene, tss in cohort.tss.items()]
    files["annotation"].write_text("\n".join([heading, *lines, ""]))
    assert_same(cohort.weights(inputs=inputs | files), cohort.weights(inputs=inputs))
    assert list(table(cohort.run(inputs=inputs | files), "genes").start) == list(cohort.tss.values())


def test_regress_joins_on_ids_and_not_on_row_numbers(cohort):
    x, y = (
        cohort.dosage.T.iloc[:, [1]].set_axis(["snp"], axis=1),
        cohort.expression["T0"].T[["3"]].set_axis(["y"], axis=1),
    )
    named(x, "eid").to_csv(x_path := cohort.path("x.csv"))
    named(y[::-1], "eid").to_csv(y_path := cohort.path("y.csv"))
    ebtwas("regress", x_path, y_path, "--method=ols", "--out", out := cohort.path("w.tsv"))
    assert pd.read_csv(out, sep="\t").coefficient.iloc[-1] == pytest.approx(np.polyfit(x.snp, y.y, 1)[0], rel=1e-5)


def test_files_of_chromosomes_make_one_tissue(cohort):
    inputs = cohort.write()
    expected, bed = cohort.weights(inputs=inputs), cohort.bed("T0")
    (inputs["expression"] / "T0.v8.bed").unlink()
    bed[:1].to_csv(inputs["expression"] / "T0.chr1.bed", sep="\t", index=False)
    bed[1:][[*bed.columns[:4], *cohort.donors[::-1]]].to_csv(
        inputs["expression"] / "T0.chrX.bed", sep="\t", index=False
    )
    assert_same(cohort.weights(inputs=inputs), expected)
    (inputs["covariates"] / "T0.v8.covariates.txt").rename(inputs["covariates"] / "Lung.covariates.txt")
    assert "Tissue T0 has 0 covariate files" in cohort.refusal(inputs=inputs)


@pytest.mark.parametrize("which", ["genotypes", "expression"])
def test_a_second_header_must_have_the_same_samples(cohort, which):
    inputs = cohort.write()
    expected, path = (
        cohort.weights(inputs=inputs),
        inputs[which] if which == "genotypes" else inputs[which] / "T0.v8.bed",
    )
    *lines, last = path.read_text().splitlines()
    *header, a, b = next(line for line in lines if line.lower().startswith("#chr")).split("\t")
    path.write_text("\n".join([*lines, "\t".join([*header, a, b]), last, ""]))
    assert_same(cohort.weights(inputs=inputs), expected)
    path.write_text("\n".join([*lines, "\t".join([*header, b, a]), last, ""]))
    assert f"line {len(lines) + 1}" in (message := cohort.refusal(inputs=inputs)) and "second header" in message


def test_refusals_name_the_real_cause(cohort):
    inputs, rows = cohort.write(), cohort.expression["T0"]
    (bgen := cohort.path("a.bgen")).write_bytes(b"\x14\0\0\0" * 4 + b"bgen" + bytes(20))
    assert str(bgen) in cohort.refusal(inputs=inputs | {"genotypes": bgen})
    rows = rows.set_axis(list("ABC"))
    for turned in (named(rows.T, "who"), rows.stack().rename_axis(["gene", "who"]).reset_index(name="value")):
        turned.to_csv(path := cohort.path("T0.tsv"), sep="\t", index=False)
        assert "donors down column 'who'" in cohort.refusal(
            inputs={"genotypes": inputs["genotypes"], "expression": path}
        )


def test_minimacs_marks_are_no_failures_and_a_lone_alt_keeps_its_id(cohort):
    inputs = cohort.write()
    expected = table(cohort.run(inputs=inputs), "variants")
    rewrite(
        inputs["genotypes"],
        lambda text: (
            text.replace("PASS", "GENOTYPED", 2).replace("PASS", "PASS;GENOTYPED_ONLY", 2).replace("A\tG", "A\tG,T", 3)
        ),
    )
    pd.testing.assert_frame_equal(table(cohort.run(inputs=inputs), "variants"), expected)


@pytest.mark.parametrize("code", ["PAR1", "XY", "25"])
def test_pseudo_autosomal_codes_lie_on_x(cohort, code):
    need("plink2")
    cohort.sites["pos"] //= 10
    cohort.tss, cohort.gene_chrom = {gene: tss // 10 for gene, tss in cohort.tss.items()}, "chrX"
    cohort.sites["chrom"] = "1"
    inputs = cohort.write()
    shell("plink2", "--vcf", inputs["genotypes"], "--make-bed", "--out", prefix := cohort.path("p"))
    lines = prefix.with_suffix(".bim").read_text().splitlines(True)
    # A 25 that X does not continue may be a short autosome.
    prefix.with_suffix(".bim").write_text("".join((code if at < 12 else "X") + lines[at][1:] for at in range(18)))
    cohort.sites["chrom"] = "X"
    assert_same(cohort.weights(inputs=inputs | {"genotypes": prefix}), cohort.weights())


def test_versions_are_merged_for_each_id_alone(tmp_path):
    cohort = Cohort(tmp_path, n_tissues=2)
    first, second, _ = cohort.tss
    cohort.tss |= {first[:-1] + "5": cohort.tss[first], second[:-1] + "5": cohort.tss[second]}
    cohort.expression["T0"].loc[first[:-1] + "5"] = -cohort.expression["T0"].loc[first]
    cohort.expression["T1"] = cohort.expression["T1"].rename({second: second[:-1] + "5"})
    tissues = weights(cohort.run("--selection=window")).reset_index().groupby("gene_id").tissue.nunique()
    assert list(tissues) == [2, 1, 2, 2]


@pytest.mark.parametrize("place", [1, 2])
@pytest.mark.parametrize("heading", ["IID", "who"])
@pytest.mark.parametrize("with_row_numbers", [False, True])
def test_the_donors_ids_may_be_in_any_column_of_the_covariates(cohort, place, heading, with_row_numbers):
    expected, inputs = cohort.weights(), cohort.write()
    for path, values in zip(sorted(inputs["covariates"].iterdir()), cohort.covariates.values(), strict=True):
        rows = values.T
        rows.insert(place, heading, rows.index)
        rows.reset_index(drop=True).to_csv(path, sep="\t", index=with_row_numbers)
    assert_same(cohort.weights(inputs=inputs), expected)
