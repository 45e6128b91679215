import numpy as np
from helpers import gt, linked_dosages, vcf_text

from ebtwas.formats.genotypes.sources import open_genotypes
from ebtwas.ld.region_ld import RegionLd
from ebtwas.variants.opening import ld_panel


def test_a_panel_the_size_of_1000_genomes_is_used_nearly_whole(tmp_path):
    dosage = linked_dosages(np.random.default_rng(0), 12, 2504)
    records = [(1, at + 1, ".", "A", "G", gt(row)) for at, row in enumerate(dosage)]
    (tmp_path / "panel.vcf").write_text(vcf_text([f"P{at}" for at in range(2504)], records))
    with ld_panel("test", open_genotypes([tmp_path / "panel.vcf"]), np.empty(0, int), 1) as panel:
        unit = RegionLd(panel, np.zeros(12)).unit
    assert unit.shape[1] >= 2500
    np.testing.assert_allclose(unit @ unit.T, np.corrcoef(dosage), atol=0.004)
