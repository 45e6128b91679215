"""The same table saved in any ordinary way gives the same numbers; an ambiguous or damaged one is refused."""

import gzip
import re

import numpy as np
import pytest
from helpers import assert_same, ebtwas, flags, refused, table
from scipy.stats import norm

from ebtwas import limits
from ebtwas.errors import InputError
from ebtwas.formats.names import match_chromosomes, match_ids
from ebtwas.formats.tables import lists
from ebtwas.formats.tables.matrix import read_matrix


def rows_joined(text, join, cell=str):
    return "".join(join.join(map(cell, line.split("\t"))) + "\n" for line in text.splitlines())


def decimal_comma(cell):
    return cell.replace(".", ",") if re.fullmatch(r"-?[\d.e-]+", cell) else cell


def edit_header(text, edit):
    header, rest = text.split("\n", 1)
    return edit(header) + "\n" + rest


SAVED = {
    "commas": lambda text: rows_joined(text, ","),
    "commas and blanks": lambda text: rows_joined(text, ", "),
    "semicolons, decimal commas": lambda text: rows_joined(text, ";", decimal_comma),
    "tabs, decimal commas": lambda text: rows_joined(text, "\t", decimal_comma),
    "spaces, decimal commas": lambda text: rows_joined(text, " ", decimal_comma),
    "aligned spaces": lambda text: rows_joined(text, " ", lambda cell: cell.rjust(20)),
    "quotes": lambda text: rows_joined(text, ",", lambda cell: f'"{cell}"'),
    "quotes and spaces": lambda text: rows_joined(text, " ", lambda cell: f'"{cell}"'),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without bom": lambda text: text.encode("utf-16-be"),
    "legacy title": lambda text: ("Données du café\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n\t\t\n"),
    "titles": lambda text: "Exported 2024, version 2\t\t\t\n# a note\n\n" + text,
    "title over spaces": lambda text: "My study table\n" + rows_joined(text, " "),
    "title over commas": lambda text: "Liver, adults\n" + rows_joined(text, ","),
    "trailing tabs": lambda text: text.replace("\n", "\t\n"),
    "trailing tabs below the header": lambda text: edit_header(text.replace("\n", "\t\n"), str.rstrip),
    "upper-case header": lambda text: edit_header(text, str.upper),
    "lower-case header": lambda text: edit_header(text, str.lower),
    "names by R": lambda text: edit_header(text, lambda header: header.replace("-", ".").replace("#", "X.")),
    "row numbers by R": lambda text: "".join(f"{n}\t" * (n > 0) + line for n, line in enumerate(text.splitlines(True))),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def rewrite(path, save):
    content = save(path.read_text())
    path.write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize("way", SAVED)
def test_expression_and_covariates_saved_any_way(cohort, way):
    inputs = cohort.write()
    expected = cohort.weights(inputs=inputs)
    for path in [*inputs["expression"].iterdir(), *inputs["covariates"].iterdir()]:
        rewrite(path, SAVED[way])
    assert_same(cohort.weights(inputs=inputs), expected)


@pytest.mark.parametrize("way", [*SAVED, "short header"])
def test_regress_tables_and_lists_saved_any_way(tmp_path, way):
    save = SAVED.get(way, lambda text: text.removeprefix("id\t"))
    (path := tmp_path / "x.tsv").write_text("id\ta\tb\n001\t1.5\t-2\n002\tNA\t0.25\n010\t3e-2\t4\n")
    rewrite(path, save)
    matrix = read_matrix(path)
    assert (matrix.rows, [name.lower() for name in matrix.columns]) == (["001", "002", "010"], ["a", "b"])
    np.testing.assert_array_equal(matrix.values, [[1.5, -2], [np.nan, 0.25], [0.03, 4]])
    path.write_text("chr\tSNP\n1\trs1\n1\trs2\n2\trs3\n")
    rewrite(path, save)
    assert list(lists.read_variant_list(path)) == ["rs1", "rs2", "rs3"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,a,b\nx,1,2\ny,3\nz,4,5\n", "line 3: 2 cells"),
        ("id,a,b,c\nx,1,2\ny,3,4\nz,4,5\n", "line 2: 3 cells"),
        ("id,a,b\nx,1,2,9\ny,3,4\nz,4,5\n", "line 2: 4 cells"),
        ("id,a,b\nx,1,2\ny,3,oops\n", "line 3, column b: 'oops'"),
        ("id,a,b\nx,1.5,2\ny,3,1_0\n", "'1_0' is not a number"),
        ("id,a,b\nx,1.5,2\ny,3,-Inf\n", "infinite"),
        ("id,a,b\nx,1.5,2\ny,3,1e999\n", "infinite"),
        ("id\ta\nx\t1,234\ny\t12\n", "thousands"),
        ("id;a\nx;1.234\ny;12\n", "thousands"),
        ("id;a\nx;1.234\ny;1,5\n", "one decimal mark"),
        ("id,a\nx,1\nx,2\n", "lines 2 and 3"),
        ("id,a,a\nx,1,2\n", "'a' is repeated"),
        ('id,a\n"x,1\n', "quote"),
        ("x,1.2345,-2\ny,3,4\n", "Add column names"),
        ("id,a,b,c\nx\ny,1,2,3\nz,4,5,6\nw,7,8,9\n", "line 2: 1 cells"),
        ("", "empty"),
    ],
)
def test_damaged_and_ambiguous_tables(tmp_path, text, words):
    (path := tmp_path / "x.csv").write_text(text)
    with pytest.raises(InputError, match=f"x.csv.*{words}"):
        read_matrix(path)


def test_a_named_id_column_may_stand_anywhere(tmp_path):
    (path := tmp_path / "x.csv").write_text("a,ID,b\n1,s1,2\n3,s2,4\n")
    matrix = read_matrix(path)
    assert (matrix.rows, matrix.columns, matrix.values.tolist()) == (["s1", "s2"], ["a", "b"], [[1, 2], [3, 4]])


def test_a_covariate_file_with_a_header_alone_is_refused(cohort):
    cohort.covariates["T1"] = cohort.covariates["T1"][:0]
    assert "has no covariates" in cohort.refusal()


def test_ids_match_loosely_only_where_that_is_unambiguous():
    assert match_ids(["GTEX.1117F", "X001", "2", "b"], ["GTEX-1117F", "001", "002", "B"]) == [0, 1, 2, 3]
    assert match_ids(["A.1", "1"], ["A-1", "A_1", "01", "001"]) == [None, None]
    assert match_ids(["001", "1", "01"], ["1", "001"]) == [1, 0, None]


def test_chromosome_23_is_x_only_where_it_can_be():
    assert match_chromosomes(["X", "1"], {"1", "23"}) == {"1": "1", "X": "23"}
    assert match_chromosomes(["X", "23"], {"23"}) == {"23": "23"}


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
