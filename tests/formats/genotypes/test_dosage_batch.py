from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.formats.genotypes import calls
from ebtwas.formats.genotypes.dosage_batch import DosageBatch
from ebtwas.formats.genotypes.vcf_records import AMONG_DIPLOIDS


@given(st.integers(1, 150), st.sampled_from([(2,), (1,), (0, 1, 2)]), st.booleans(), st.integers(0, 999))
def test_a_batch_codes_its_donors_as_the_plain_formula_does(n_samples, ploidies, is_hard, seed):
    rng = np.random.default_rng(seed)
    columns = rng.permutation(n_samples)[: rng.integers(1, n_samples + 1)]
    ploidy = rng.choice(ploidies, n_samples).astype(np.uint8)
    dosage = (rng.uniform(-0.01, 1.01, n_samples) * ploidy).round(0 if is_hard else 3).astype(np.float32)
    dosage[rng.random(n_samples) < 0.1] = rng.choice([np.nan, -9])
    batch = DosageBatch(columns, counts := Counter())
    batch.add(("1", 5, "rs1", "A", "G", True, np.nan), dosage, ploidy)
    table = batch.take()

    dosage, ploidy = dosage[columns].astype(float), ploidy[columns]
    is_called = (dosage > -1) & (ploidy > 0)
    expected = np.where(is_called, np.rint(np.clip(dosage / np.maximum(ploidy, 1), 0, 1) * calls.FULL), -1)
    np.testing.assert_array_equal(calls.unpack(table["calls"], len(columns))[0], expected)
    is_haploid = set(ploidy[is_called]) == {1}
    assert table["ploidy"].to_pylist() == [1 if is_haploid else 2]
    assert counts[AMONG_DIPLOIDS] == (0 if is_haploid else (ploidy[is_called] == 1).sum())
