"""One GWAS, saved as each program writes it, must come back with its own z-scores and sample size."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statistics_files import EQTL_HEADERS, GWAS_HEADERS, PEOPLE, save, study

from ebtwas.errors import InputError
from ebtwas.formats.statistics.eqtl import EqtlFile
from ebtwas.formats.statistics.gwas import GwasFile
from ebtwas.formats.statistics.layouts import EQTL_LAYOUTS, GWAS_LAYOUTS, HEADERLESS
from ebtwas.formats.statistics.reader import Reading, Tally


def read(path, is_eqtl):
    """The file, and each row's effect allele, z and sample size."""
    if is_eqtl:
        file = EqtlFile(path, Reading())
        [pairs] = file.pairs(Tally())
        return file, pairs.variants["alt"].take(pairs.variant).to_numpy(), pairs.z, pairs.n
    file = GwasFile(path, Reading())
    rows = pa.concat_tables(file.tables(Tally()))
    return file, rows["alt"].to_numpy(), rows["z"].to_numpy(), rows["n"].to_numpy()


@pytest.mark.parametrize("layout", GWAS_LAYOUTS + EQTL_LAYOUTS, ids=lambda layout: layout.name)
def test_each_declared_layout_is_known_and_read(layout, tmp_path):
    header, rows = (GWAS_HEADERS | EQTL_HEADERS)[layout.name], study(0)
    file, effect_allele, z, n = read(save(rows, header, tmp_path / "s.txt"), layout in EQTL_LAYOUTS)
    assert file.layout == layout.name and file.warnings == []
    np.testing.assert_allclose(np.where(effect_allele == rows.alt, z, -z), rows.z_of_alt, atol=1e-6)
    counts_people = {"n", "an", "count", "cases"} & {entry.split("=")[1] for entry in header.split()}
    np.testing.assert_allclose(n, PEOPLE if counts_people else np.nan)


@settings(max_examples=200)
@given(
    st.sampled_from([*GWAS_HEADERS, *EQTL_HEADERS]), st.integers(0, 9999), st.sampled_from("\t ,"), st.integers(0, 2)
)
@pytest.mark.slow
def test_shuffled_or_lacking_columns_give_the_same_z_or_a_refusal(tmp_path, name, seed, sep, n_lacking):
    rng, rows = np.random.default_rng(seed), study(seed)
    columns = (GWAS_HEADERS | EQTL_HEADERS)[name].split()
    kept = " ".join(rng.permutation(columns)[n_lacking:])
    try:
        _, effect_allele, z, n = read(save(rows, kept, tmp_path / "s.txt", rng, sep), name in EQTL_HEADERS)
    except InputError:
        assert n_lacking > 0
        return
    if (effect_allele == "").all():  # The file names no allele, and whoever matches it must say so.
        assert name in EQTL_HEADERS
        return
    np.testing.assert_allclose(np.where(effect_allele == rows.alt, z, -z), rows.z_of_alt, atol=1e-6)
    assert np.isnan(n).all() or np.allclose(n, PEOPLE) or "half_neff" in kept


@pytest.mark.parametrize("layout", HEADERLESS, ids=lambda layout: f"{layout.name}, {len(layout.cells)}")
def test_an_extract_without_its_header_is_read(layout, tmp_path):
    rows = study(1).assign(strand="+", kind="SNP", na="NA", r2=lambda rows: rows.z**2 / (rows.z**2 + PEOPLE - 2))
    contents = {
        "gene": "phe_id molecular_trait_id molecular_trait_object_id gene_id",
        "ending_in_ea": "var_id variant variant_id",
        "pos": "var_from var_to position phe_from phe_to",
        "p": "nom_pval pvalue pval_nominal",
        "beta": "slope beta",
        "se": "slope_se se",
        "chrom": "phe_chr var_chr chromosome",
        "strand": "phe_strd",
        "oa": "ref",
        "ea": "alt",
        "kind": "type",
        "r2": "r_squared",
        "maf": "maf",
        "an": "an",
        "count": "ac ma_count",
        "rsid": "rsid",
    }
    content_of = {name: content for content, names in contents.items() for name in names.split()}
    cells = rows[[content_of.get(name, "studies") for name in layout.header.split()]]
    cells.to_csv(tmp_path / "s.txt", sep="\t", index=False, header=False)
    file, effect_allele, z, _ = read(tmp_path / "s.txt", is_eqtl=True)
    assert layout.name in file.layout and list(effect_allele) == list(rows.ea)
    np.testing.assert_allclose(z, rows.z, atol=1e-3)
