"""Each kind of wrong guess about a file of statistics is caught by its values."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import ebtwas, refused, rewrite
from statistics_files import GWAS_HEADERS, PEOPLE, save, study

from ebtwas.errors import InputError
from ebtwas.formats.statistics.eqtl import EqtlFile
from ebtwas.formats.statistics.gwas import GwasFile
from ebtwas.formats.statistics.reader import Reading, Tally

PLAIN = "chr=chrom pos=pos EA=ea NEA=oa beta=beta se=se"
ROWS = study(0, 400)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "statistics.txt"


def read(path, **columns):
    file = GwasFile(path, Reading(columns))
    return file, pa.concat_tables(file.tables(Tally())).to_pandas()


def test_columns_of_one_family_go_together(path):
    rows = ROWS.assign(hm_beta=ROWS.z_of_alt * ROWS.se)
    save(rows, f"{PLAIN} hm_effect_allele=alt hm_other_allele=ref hm_beta=hm_beta", path)
    _, table = read(path, beta="hm_beta")
    assert list(table.alt) == list(rows.alt)
    np.testing.assert_allclose(table.z, rows.z_of_alt)
    with pytest.raises(InputError, match="go together"):
        read(path, beta="hm_beta", effect="EA")


def test_an_unexplained_column_of_alleles_stops_a_guess_from_the_id(path):
    header = "gene=gene variant_id=ending_in_ea beta=beta se=se n=n"
    with pytest.raises(InputError, match="there are alleles in risk"):
        EqtlFile(save(ROWS, f"{header} risk=ref", path), Reading())
    EqtlFile(save(ROWS.assign(cell=["T", "B"] * 200), f"{header} cell=cell", path), Reading())


def test_the_other_allele_is_found_by_its_values(path):
    _, table = read(save(ROWS, "chr=chrom pos=pos ref_allele=ref alt_allele=alt effect_allele=ea z=z", path))
    assert list(table.ref) == list(ROWS.oa)


@pytest.mark.parametrize(
    ("sizes", "fault"),
    [
        (7, "no plausible number"),
        (60, "the standard errors fit some"),
        (np.resize([PEOPLE, PEOPLE // 10], 400), "no larger standard errors"),
    ],
)
def test_a_sample_size_that_the_values_contradict_is_not_used(path, sizes, fault):
    file, table = read(save(ROWS.assign(n=sizes), f"{PLAIN} eaf=af N=n", path))
    assert table.n.isna().all() and fault in file.warnings[0]
    assert (read(path, n="N")[1].n == sizes).all()


def test_an_effective_size_is_no_count_of_people(path):
    assert "effective size" in ebtwas("check", "--gwas", save(ROWS, f"{PLAIN} Neff=half_neff", path)).stdout


@pytest.mark.parametrize("most_p", [5e-8, 0.05, 0.5])
def test_rows_chosen_by_significance_are_refused(path, most_p):
    rows = study(0, 9000)
    assert "only significant rows" in refused("check", "--gwas", save(rows[rows.p < most_p], PLAIN, path))


def test_the_finer_statistic_wins(path):
    file, table = read(save(ROWS.round({"beta": 3, "se": 3}), f"{PLAIN} P=p", path))
    assert "rounded more" in file.description
    np.testing.assert_allclose(table.z.abs()[ROWS.beta.round(3) != 0], ROWS.z.abs()[ROWS.beta.round(3) != 0], atol=1e-6)
    file, table = read(save(ROWS.round({"p": 2}), f"{PLAIN} P=p", path))
    np.testing.assert_allclose(table.z, ROWS.z)


@pytest.mark.parametrize("written", ["0", "<1e-300"])
def test_lost_strongest_rows_draw_a_warning(path, written):
    rows = ROWS.assign(p=ROWS.p.astype(object).mask(ROWS.index < 3, written))
    save(rows, "chr=chrom pos=pos EA=ea NEA=oa beta=beta P=p", path)
    assert "strongest rows are lost: 3 rows" in ebtwas("check", "--gwas", path).stderr
    assert ebtwas("check", "--gwas", save(rows, f"{PLAIN} P=p", path)).stderr == ""


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.replace("\t", " ", 7),
        lambda text: text.replace("\t40000", " 40000"),
        lambda text: text.replace("\n", "\r\n"),
    ],
)
def test_mixed_blanks_are_read(path, spoil):
    rewrite(save(ROWS, f"{PLAIN} eaf=af N=n", path), spoil)
    _, table = read(path)
    assert (table.n == PEOPLE).all() and np.allclose(table.z, ROWS.z)


def test_minus_nine_is_a_missing_value(path):
    rows = ROWS.copy()
    rows.loc[:4, ["af", "n"]] = -9
    rows.loc[5, ["beta", "se"]] = -9
    _, table = read(save(rows, f"{PLAIN} eaf=af N=n", path))
    assert len(table) == 399 and table.af.isna().sum() == table.n.isna().sum() == 5


def test_an_allele_inside_the_id_can_be_named(path):
    save(ROWS, "SNP=ending_in_ea beta=beta se=se", path)
    assert "SNP:last" in refused("check", "--gwas", path)
    assert list(read(path, effect="SNP:first")[1].alt) == list(ROWS.oa)


def test_check_shows_each_role_and_the_median_n(path):
    shown = " ".join(ebtwas("check", "--gwas", save(ROWS, GWAS_HEADERS["the PGC's daner files"], path)).stdout.split())
    for words in ("effect allele column A1", "z log(OR) / SE", "N Nca + Nco", "median N 40,000", "position BP"):
        assert words in shown


def test_a_further_column_of_alleles_stops_the_guess_of_a1(path):
    header = "chr=chrom pos=pos A1=ea A2=oa z=z"
    assert "or of column risk" in refused("check", "--gwas", save(ROWS, f"{header} risk=oa", path))
    assert list(read(save(ROWS, f"{header} minor_allele=minor coded=ea", path))[1].alt) == list(ROWS.ea)


def test_an_error_of_the_odds_ratio_itself_is_not_taken_for_that_of_its_log(path):
    rows = ROWS.assign(odds=np.exp(10 * ROWS.beta), se=10 * ROWS.se)
    header = "chr=chrom pos=pos EA=ea NEA=oa OR=odds SE=se P=p"
    assert "log(OR) / SE" in read(save(rows, header, path))[0].description
    np.testing.assert_allclose(read(save(rows.assign(se=rows.se * rows.odds), header, path))[1].z, ROWS.z, atol=1e-6)


def test_strong_rows_that_fall_short_of_their_p_values_draw_a_warning(path):
    rows = ROWS.assign(se=ROWS.se.mask(ROWS.z.abs() > 4, 2 * ROWS.se))
    file, tally = GwasFile(save(rows, f"{PLAIN} P=p", path), Reading({})), Tally()
    list(file.tables(tally))
    assert "z is 50%" in file.losses(tally)[0]


def test_a_named_effect_does_not_get_another_effects_error(path):
    rows = ROWS.assign(joint=ROWS.noise, one=1.0)
    np.testing.assert_allclose(read(save(rows, f"{PLAIN} bC=joint bC_se=one", path), beta="bC")[1].z, rows.noise)
    with pytest.raises(InputError, match="go with column bC"):
        read(save(rows, f"{PLAIN} bC=joint", path), beta="bC")


def test_the_only_family_with_statistics_is_read(path):
    _, table = read(save(ROWS, "chr=chrom pos=pos EA=ea NEA=oa Fixed-effects_beta=beta Fixed-effects_SE=se", path))
    np.testing.assert_allclose(table.z, ROWS.z)


def test_statistics_without_signs_are_caught_and_can_be_mended(path):
    rows = ROWS.assign(beta=ROWS.beta.abs(), direction=np.where(ROWS.z > 0, "+?-+", "--+-"))
    assert "never negative" in read(save(rows, PLAIN, path))[0].warnings[0]
    assert "--sign-column" in refused("check", "--gwas", save(rows, f"{PLAIN} Direction=direction", path))
    np.testing.assert_allclose(read(path, sign="Direction")[1].z, ROWS.z)


def test_chromosomes_that_pandas_made_floats_are_read(path):
    assert set(read(save(ROWS.assign(chrom=7.0), PLAIN, path))[1].chrom) == {"7"}
