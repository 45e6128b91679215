import numpy as np
import pandas as pd
import pytest
from helpers import gt, linked_dosages, vcf_text

from ebtwas import associate
from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.ld.region_ld import RegionLd
from ebtwas.variants.opening import ld_panel


def test_a_panel_the_size_of_1000_genomes_is_used_nearly_whole(tmp_path):
    dosage = linked_dosages(np.random.default_rng(0), 12, 2504)
    records = [(1, at + 1, ".", "A", "G", gt(row)) for at, row in enumerate(dosage)]
    (tmp_path / "panel.vcf").write_text(vcf_text([f"P{at}" for at in range(2504)], records))
    with ld_panel("test", open_genotypes([tmp_path / "panel.vcf"]), np.empty(0, int), 1) as panel:
        region = RegionLd(panel, np.zeros(12))
        unit, bits = region.unit, region.bits
    assert unit.shape[1] >= 2500
    np.testing.assert_allclose(unit @ unit.T, np.corrcoef(dosage), atol=0.004)
    np.testing.assert_allclose(bits.between(np.arange(12), np.arange(12)), unit @ unit.T, atol=1e-5)


def test_a_strong_signal_gets_the_whole_of_a_large_panel(tmp_path):
    """Beside a z of 45, the error of LD from 2,500 people would be a tenth of the weaker signal."""
    rng, n_donors = np.random.default_rng(0), 20_000
    dosage = np.vstack([linked_dosages(rng, size, n_donors, keep=0.95) for size in (40, 20)])
    records = [(1, 1000 * (at + 1), f"rs{at}", "A", "G", gt(row)) for at, row in enumerate(dosage)]
    (tmp_path / "panel.vcf").write_text(vcf_text([f"P{at}" for at in range(n_donors)], records))
    r = np.corrcoef(dosage)
    sites = pd.DataFrame({"chrom": 1, "pos": 1000 * np.arange(1, 61), "ref": "A", "alt": "G"})
    gwas = sites.rename(columns={"ref": "other_allele", "alt": "effect_allele"}).assign(z=45 * r[10] + 6 * r[30])
    weights = sites[30:31].assign(gene_id="G", tissue="T", weight=1.0)
    loci = associate(weights, gwas, reference=tmp_path / "panel.vcf").loci
    assert [variants.split(",")[0] for variants in loci.variants] == ["rs10", "rs30"]
    assert float(loci.gene_z[1]) == pytest.approx(6 * np.sqrt(1 - r[10, 30] ** 2), rel=0.03)
