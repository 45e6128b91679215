import pytest

from ebtwas.errors import InputError
from ebtwas.formats.tables.sample_map import DROP, donors_in, read_sample_map, unused_tissues

GENOTYPED = ["D1", "D2", "D3"]
TISSUES = ["Lung", "Liver", "Blood"]


def rows_of(tmp_path, text):
    (tmp_path / "map").write_text(text)
    return read_sample_map(tmp_path / "map", TISSUES, GENOTYPED)


@pytest.mark.parametrize(
    "text",
    [
        "sample\tdonor\ttissue\nS1\tD1\t\nS1\tD2\tLung\nD3\tDrop\tLung\n",
        "Tissue,Sample_ID,Donor_ID\n*,S1,D1\nLung,S1,D2\nLung,D3,drop\n",
        "S1 D1\nS1 D2 Lung\nD3 drop Lung\n",
        "S1 D2 Lung\nD3 drop Lung\nS1 D1\n",
    ],
)
def test_a_tissues_row_overrules_a_general_one_and_stays_in_its_tissue(tmp_path, text):
    rows = rows_of(tmp_path, text)
    assert donors_in("Lung", rows, TISSUES, GENOTYPED) == {"S1": "D2", "D3": DROP}
    assert donors_in("Liver", rows, TISSUES, GENOTYPED) == {"S1": "D1"}


def test_a_table_of_attributes_may_spell_its_tissues_otherwise(tmp_path):
    rows = rows_of(tmp_path, "sample\tdonor\ttissue\nS1\tD1\tWhole blood (PAX)\nD2\tD3\tLnug\n")
    assert donors_in("Blood", rows, TISSUES, GENOTYPED) == {"S1": "D1"}
    assert unused_tissues(rows, ["Blood", "Lung"], GENOTYPED) == ["Lnug"]


def test_two_donors_for_one_sample_in_one_tissue_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 2: sample 'S1' has a second donor"):
        rows_of(tmp_path, "S1\tD1\tLung\nS1\tD2\tLung\n")
