"""Which spellings are one gene, tissue, chromosome or variant."""

import pyarrow as pa
import pytest

from ebtwas.formats.chromosomes import match_chromosomes, may_be_human
from ebtwas.formats.gene_names import find_genes, ids_by_symbol, one_name_each
from ebtwas.formats.names import match_ids
from ebtwas.formats.tables.sites import parse_ids, split_ids
from ebtwas.variants.trimming import trim


def test_versions_and_symbols_are_one_gene_unless_a_file_has_both():
    resolve = {"TP53": "ENSG1.9"}
    names = one_name_each(
        [["ENSG1.9", "ENSG2.1", "ENSG2.2"], ["ENSG1.10", "ENSG2"], ["TP53"]], lambda name: resolve.get(name, name)
    )
    assert {names[name] for name in ("ENSG1.9", "ENSG1.10", "TP53")} == {"ENSG1.10"}
    assert [names[name] for name in ("ENSG2.1", "ENSG2.2")] == ["ENSG2.1", "ENSG2.2"]
    assert find_genes(["ENSG2.1", "ENSG2", "X"], ["ENSG2.1", "ENSG2.2"]) == {
        "ENSG2.1": ["ENSG2.1"],
        "ENSG2": ["ENSG2.1", "ENSG2.2"],
        "X": [],
    }


def test_a_symbol_of_two_genes_names_neither():
    pairs = [("ENSG1", "A"), ("ENSG2", "A"), ("ENSG3.1", "B"), ("ENSG3.1_PAR_Y", "B"), ("ENSG4", "NA")]
    assert ids_by_symbol(pairs) == {"B": "ENSG3.1"}


@pytest.mark.parametrize(
    ("names", "known", "expected"),
    [
        (["CD4+"], ["CD4-"], [None]),
        (["CD4+CD8+"], ["CD4-CD8+"], [None]),
        (["CD4-_T"], ["CD4+_T"], [None]),
        (["CD4_"], ["CD4-"], [None]),
        (["cd4+", "cd4-"], ["CD4-", "CD4+"], [1, 0]),
        (["CD4+", "CD4."], ["CD4+", "CD4-"], [0, None]),
        (["GTEX.1", "Whole Blood", "A", "A"], ["GTEX-1", "Whole_Blood", "A"], [0, 1, 2, 2]),
    ],
)
def test_a_loose_match_is_single_and_keeps_signs(names, known, expected):
    assert match_ids(names, known) == expected


@pytest.mark.parametrize(("others", "is_x"), [("1 22", True), ("29", False), ("Z", False), ("MT 26", False)])
def test_23_is_x_unless_the_file_shows_more_autosomes(others, is_x):
    assert bool(match_chromosomes(["X"], ["23", *others.split()])) == is_x


def test_a_whole_genome_of_19_autosomes_is_not_human():
    assert not may_be_human([*map(str, range(1, 20)), "X"])
    assert may_be_human([*map(str, range(1, 23)), "X"]) and may_be_human(["6"])


@pytest.mark.parametrize(
    ("name", "site"),
    [
        ("scaffold_12_3456_A_G", ("scaffold_12", 3456, "A", "G")),
        ("NC_006127.5:100:AT:A", ("NC_006127.5", 100, "AT", "A")),
        ("chr1_KI270706v1_random_9_A_G_b38", ("chr1_KI270706v1_random", 9, "A", "G")),
        ("2L:1000", ("2L", 1000, "", "")),
        ("rs12:1000:A:G", ("", 0, "", "")),
        ("1_1000_1001_A_G", ("1", 1000, "", "")),
    ],
)
def test_an_id_on_any_contig(name, site):
    assert tuple(parse_ids(pa.array([name])).drop_columns("id").to_pylist()[0].values()) == site


def test_lists_of_ids_and_padded_alleles():
    rows, ids = split_ids(pa.array(["rs1;rs2", "1:5:A:G,T", "rs3,rs4"]))
    assert rows.tolist() == [0, 0, 1, 2, 2] and ids.to_pylist() == ["rs1", "rs2", "1:5:A:G,T", "rs3", "rs4"]
    assert [trim(5, "AT", "GT"), trim(5, "CAT", "CGT"), trim(5, "CTT", "CT")] == [
        (5, "A", "G"),
        (6, "A", "G"),
        (5, "CT", "C"),
    ]
