"""How a panel stores its genotypes must not change which models are tested."""

import numpy as np
import pandas as pd
import pytest
from helpers import vcf_text

from ebtwas import associate

N_PEOPLE = 120
SITES = pd.DataFrame({"chrom": "1", "pos": 1000 * np.arange(1, 9), "ref": "A", "alt": "G"})
GWAS = pd.DataFrame({"chrom": "1", "pos": SITES.pos, "EA": "G", "NEA": "A", "z": np.linspace(-2, 3, len(SITES))})
# The first SNP carries most of the model.
MODEL = SITES.head(4).assign(gene_id="G", tissue="T", weight=[1, 0.2, -0.2, 0.3])


def result(path, field, rows):
    """The model's test with a panel that has these cells for each site, or lacks the site where they are None."""
    records = [
        ("1", pos, ".", "A", "G", "PASS", field, list(map(str, cells)))
        for pos, cells in zip(SITES.pos, rows, strict=True)
        if cells is not None
    ]
    path.write_text(vcf_text([f"P{at}" for at in range(N_PEOPLE)], records))
    [row] = associate(MODEL, GWAS, reference=path, loci=False, min_coverage=0.01).associations.itertuples()
    return row


@pytest.mark.parametrize("constant", [0.001, 0.6, 1, 1.999])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_snp_whose_dosage_does_not_vary_is_one_that_the_panel_lacks(tmp_path, constant, noise):
    rng = np.random.default_rng(0)
    others = rng.binomial(2, 0.3, (len(SITES) - 1, N_PEOPLE))
    flat = np.clip(constant + noise * rng.normal(size=N_PEOPLE), 0, 2).round(3)
    lacking = result(tmp_path / "lacking.vcf", "DS", [None, *others])
    found = result(tmp_path / "flat.vcf", "DS", [flat, *others])
    assert lacking.coverage < 0.3
    assert (found.coverage, found.z) == pytest.approx((lacking.coverage, lacking.z))


def test_one_carrier_keeps_a_snp_in_the_panel(tmp_path):
    others = np.random.default_rng(0).binomial(2, 0.3, (len(SITES) - 1, N_PEOPLE))
    rare = [0.9, *[0.001] * (N_PEOPLE - 1)]
    assert result(tmp_path / "rare.vcf", "DS", [rare, *others]).n_absent == 0


def test_coverage_is_the_same_for_outbred_inbred_and_haploid_panels(tmp_path):
    haplotypes = np.random.default_rng(0).binomial(1, 0.3, (2, len(SITES) - 1, N_PEOPLE))
    panels = {
        "haploid": haplotypes[0],
        "inbred": np.array(["0/0", "1/1"])[haplotypes[0]],
        "outbred": np.array(["0/0", "0/1", "1/1"])[haplotypes.sum(axis=0)],
    }
    coverage = {name: result(tmp_path / f"{name}.vcf", "GT", [None, *rows]).coverage for name, rows in panels.items()}
    assert coverage["haploid"] == pytest.approx(coverage["inbred"])
    assert coverage["outbred"] == pytest.approx(coverage["inbred"], rel=0.25)  # They are different samples.
