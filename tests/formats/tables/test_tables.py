"""The same table saved in any ordinary way gives the same numbers; an ambiguous or damaged one is refused."""

import gzip
import re

import numpy as np
import pytest
from helpers import assert_same, rewrite
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.errors import InputError
from ebtwas.formats.chromosomes import chromosome_key, match_chromosomes
from ebtwas.formats.names import match_ids
from ebtwas.formats.tables import lists
from ebtwas.formats.tables.expression import ExpressionFile
from ebtwas.formats.tables.matrix import read_matrix
from ebtwas.formats.tables.numbers import NumberReader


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


CELLS = st.one_of(
    st.floats(-1e40, 1e40).flatmap(lambda value: st.sampled_from([repr(value), f"{value:.4E}", f"{value:+.2f}"])),
    st.sampled_from(
        ["NA", "", "nan", "inf", "1e60", "1,5", " 2.5", "1_0", "0x1A", "1d3", "1e", "5.", ".5", "-", "1 2"]
    ),
)


@given(st.lists(st.lists(CELLS, min_size=2, max_size=2), min_size=1, max_size=4))
def test_rows_read_together_equal_cells_read_alone(tmp_path_factory, rows):
    path, rows = tmp_path_factory.mktemp("rows") / "Liver.tsv", [["0.25", "1"], *rows]
    path.write_text("gene\tA\tB\n" + "".join(f"G{at}\t{a}\t{b}\n" for at, (a, b) in enumerate(rows)))
    alone = NumberReader(path, "\t")
    try:
        expected = [
            [alone.cell(*pair) for pair in zip(row, [at] * 2, "AB", strict=True)] for at, row in enumerate(rows, 2)
        ]
        alone.finish()
    except InputError as error:
        with pytest.raises(InputError, match=re.escape(str(error))):
            ExpressionFile(path).read()
    else:
        np.testing.assert_array_equal(ExpressionFile(path).read().values, expected)


def test_whole_numbers_as_pandas_writes_them_and_a_missing_fold(tmp_path):
    assert [chromosome_key(name) for name in ("22.0", "chr22", "KI27.0")] == ["22", "22", "KI27.0"]
    (path := tmp_path / "list.tsv").write_text("A\t208.0\nB\t70\n")
    assert lists.read_sample_sizes(path) == {"A": 208, "B": 70}
    path.write_text("A\t1\nB\tNA\nC\t2\n")
    with pytest.raises(InputError, match="line 2: the fold of 'B' is missing"):
        lists.read_folds(path)
