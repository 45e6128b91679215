"""Joining and checking the inputs."""

import numpy as np
import pytest
from helpers import assert_same, ebtwas, flags, refused, rewrite, table
from scipy.stats import norm

from ebtwas import limits


def test_chr_prefix_does_not_matter_and_no_common_chromosome_shows_both(cohort):
    expected = cohort.weights()
    cohort.gene_chrom = "1"
    assert_same(cohort.weights(), expected)
    cohort.gene_chrom = "chrIV"
    inputs = cohort.write()
    for message in (refused("check", *flags(inputs)), cohort.refusal(inputs=inputs)):
        assert "(chr1)" in message and "(chrIV)" in message
    rewrite(inputs["genotypes"], lambda text: text.replace("##contig=<ID=chr1>\n", ""))
    assert "(chrIV)" in cohort.refusal(inputs=inputs)


def test_partly_shared_donors_are_joined_and_counted(cohort):
    inputs = cohort.write()
    cohort.dosage = cohort.dosage.iloc[:, 5:].assign(stranger=1)
    partly = cohort.weights(inputs=inputs | {"genotypes": cohort.write()["genotypes"]})
    assert "T0: 5 samples were dropped: no genotypes" in cohort.log and "1 genotyped donors are left out" in cohort.log
    cohort.dosage = cohort.dosage.drop(columns="stranger")
    cohort.expression = {
        name: values.drop(columns=cohort.donors[:5], errors="ignore") for name, values in cohort.expression.items()
    }
    assert_same(partly, cohort.weights())


def test_sample_ids_need_a_map(cohort):
    expected, pairs = cohort.weights(), []
    for tissue in cohort.expression:
        pairs += [f"{donor}-SM-{tissue}\t{donor}\n" for donor in cohort.donors]
        cohort.expression[tissue] = cohort.expression[tissue].add_suffix(f"-SM-{tissue}")
    message = cohort.refusal()
    assert "GTEX-000A-SM-T0" in message and "they have GTEX-000A," in message and "--sample-map" in message
    (path := cohort.path("map.tsv")).write_text("".join(pairs))
    assert_same(cohort.weights(f"--sample-map={path}"), expected)
    path.write_text("".join(pairs).replace("\tGTEX-001A", "\tGTEX-000A"))
    assert "both donor GTEX-000A" in cohort.refusal(f"--sample-map={path}")


@pytest.mark.parametrize("kind", ["matrix", "short header", "gct", "parquet", "parquet bed", "qtltools"])
@pytest.mark.parametrize("annotation", ["gtf", "bed"])
def test_other_expression_formats(cohort, kind, annotation):
    expected, inputs = cohort.weights(), cohort.write()
    inputs["expression"] = folder = cohort.path("expression")
    folder.mkdir()
    for name in (".DS_Store", "T0.bed.gz.tbi", "._T0.bed"):
        (folder / name).write_bytes(b"\0\1")
    for tissue, values in cohort.expression.items():
        path, bed = folder / f"{tissue}.data", cohort.bed(tissue)
        if kind == "gct":
            body = values.assign(Description="name")[["Description", *values]].to_csv(sep="\t", index_label="Name")
            path.write_text("#1.2\n{}\t{}\n".format(*values.shape) + body)
        elif kind.startswith("parquet"):
            (bed.reset_index(drop=True) if "bed" in kind else values).to_parquet(path)
        elif kind == "qtltools":
            bed.insert(4, "gid", 1234)
            bed.insert(5, "strand", "-")
            bed.to_csv(path, sep="\t", index=False)
        else:
            values.to_csv(path, sep="\t", index_label=False if kind == "short header" else "gene")
    lines = []
    for (gene, tss), strand in zip(cohort.tss.items(), "+-+", strict=True):
        start, end = (tss, tss + 3_000_000) if strand == "+" else (tss - 3_000_000, tss)
        gtf = f'1\tx\tgene\t{start}\t{end}\t.\t{strand}\t.\tgene_id "{gene[:-2]}";\n'
        lines.append(gtf if annotation == "gtf" else f"1\t{start - 1}\t{end}\t{gene[:-1]}9\t0\t{strand}\n")
    (path := cohort.path("genes")).write_text("".join(lines))
    assert_same(cohort.weights(f"--annotation={path}", "--window=2500", inputs=inputs), expected)
    if kind == "matrix":
        assert "--annotation" in cohort.refusal(inputs=inputs)
        path.write_text("".join(lines[1:]))
        assert "not in the annotation" in set(table(cohort.run(f"--annotation={path}", inputs=inputs), "genes").reason)


def test_covariates_of_every_kind_equal_their_numeric_coding(cohort):
    rng, numeric, mixed = np.random.default_rng(0), {}, {}
    for tissue, values in cohort.covariates.items():
        batch = rng.choice(["a", "b", "c"], values.shape[1])
        numeric[tissue] = values.T.assign(b=1.0 * (batch == "b"), c=1.0 * (batch == "c"))
        numeric[tissue].iloc[0, 0] = values.iloc[0, 1:].mean()
        mixed[tissue] = values.T.assign(batch=batch, constant=3, twice=2 * values.iloc[1] + 1)
        mixed[tissue].iloc[0, 0] = np.nan
    cohort.covariates = {tissue: values.T for tissue, values in numeric.items()}
    expected = cohort.weights()
    cohort.covariates = mixed
    assert_same(cohort.weights(), expected)
    assert "T0: 2 covariate columns are constant or collinear" in cohort.log and "T0: 1 missing covariate" in cohort.log
    cohort.covariates = {tissue: values.T for tissue, values in mixed.items()}
    assert_same(cohort.weights(), expected)


def test_one_covariate_file_serves_all_tissues(cohort):
    cohort.covariates = dict.fromkeys(cohort.expression, cohort.covariates["T0"])
    inputs = cohort.write()
    shared = cohort.path("pcs.txt")
    cohort.covariates["T0"].T.rename_axis("IID").reset_index().assign(FID=0)[["FID", "IID", "PC1", "PC2"]].to_csv(
        shared, sep=" ", index=False
    )
    assert_same(cohort.weights(inputs=inputs | {"covariates": shared}), cohort.weights(inputs=inputs))


def test_all_problems_are_reported_together_before_anything_is_written(cohort):
    del cohort.covariates["T1"]
    cohort.expression["T2"] = cohort.expression["T2"].add_prefix("other")
    cohort.covariates["T3"] = cohort.covariates["T3"].astype(object)
    cohort.covariates["T3"].iloc[1, 4] = "oops"
    inputs = cohort.write()
    message = refused("check", *flags(inputs), "--snp-list=absent.txt")
    assert all(words in message for words in ("Tissue T1 has 0 covariate", "shares no donor", "'oops'", "absent.txt"))
    refused("run", *flags(inputs), "--out", out := cohort.path("run"))
    assert not out.exists()


def test_check_passes_good_inputs(cohort):
    assert "4 tissues" in ebtwas("check", *flags(cohort.write())).stderr


def test_repeated_and_conflicting_genes(cohort):
    inputs = cohort.write()
    rewrite(
        inputs["expression"] / "T1.v8.bed",
        lambda text: text.replace("5002500", "5002600").replace("5002499", "5002599"),
    )
    assert "ENSG00000000000.4 lies at" in cohort.refusal(inputs=inputs)
    rewrite(inputs["expression"] / "T1.v8.bed", lambda text: text + text.splitlines(True)[1])
    assert "repeated, on lines 2 and 5" in cohort.refusal(inputs=inputs)


def test_tissue_names_run_past_the_dot_only_when_needed(cohort):
    inputs = cohort.write()
    for old, new in (("T0", "Brain.Cortex"), ("T1", "Brain.Pons")):
        (inputs["expression"] / f"{old}.v8.bed").rename(inputs["expression"] / f"{new}.bed")
        (inputs["covariates"] / f"{old}.v8.covariates.txt").rename(inputs["covariates"] / f"{new}.covariates.txt")
    assert_same(cohort.weights(inputs=inputs), cohort.weights().rename({"T0": "Brain.Cortex", "T1": "Brain.Pons"}))


def test_counts_draw_a_warning_and_inverse_normal_uses_ranks(cohort):
    cohort.expression = {name: (100 * np.exp(values)).round() for name, values in cohort.expression.items()}
    cohort.weights()
    assert "looks like raw counts" in cohort.log
    transformed = cohort.weights("--inverse-normal")
    cohort.expression = {
        name: (v.rank(axis=1) / (v.shape[1] + 1)).apply(norm.ppf) for name, v in cohort.expression.items()
    }
    assert_same(transformed, cohort.weights())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("windw = 5", "Did you mean 'window'"),
        ("maf = 0.7", "out of range"),
        ("maf = nan", "out of range"),
        ('folds = "ten"', "whole number"),
        ("maf =", "not valid TOML"),
        ('methods = ["enett"]', "'enet'"),
    ],
)
def test_bad_config(cohort, line, words):
    (config := cohort.path("c.toml")).write_text(line)
    message = cohort.refusal("--config", config)
    assert words in message and config.name in message


@pytest.mark.parametrize(
    ("limit", "value"),
    [("LINE_BYTES", 200), ("DONORS", 80), ("TISSUES", 3), ("SNPS_PER_GENE", 5), ("DESIGN_ENTRIES", 99)],
)
def test_limits_are_refused_by_name(cohort, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    assert "limit" in cohort.refusal()
