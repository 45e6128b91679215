"""finemap's compiled loops against their plain twins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.stats.finemap.prior import SCALES, fixed_prior
from ebtwas.stats.finemap.single_effect import LEADING, UNRELATED, EffectModel, diagonalise


@given(st.integers(1, 7), st.sampled_from([1, 5, 600]), st.integers(0, 99))
def test_the_rough_bayes_factor_is_its_largest_term(n_tissues, n_snps, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n_tissues, 50))
    model = EffectModel(fixed_prior(n_tissues), root @ root.T)
    scores = (2 * root @ rng.normal(size=(50, n_snps))).astype(np.float32)
    squares = (model.rotation @ scores) ** 2
    leading = squares.copy()
    leading[:, :-LEADING] = 1
    middle = len(SCALES) // 2
    terms = [
        *(model.offset[: model.n_patterns, :, None] + model.gain @ leading / 2),
        model.offset[UNRELATED, :, None] + model.gain[UNRELATED] @ squares[UNRELATED] / 2,
        model.offset[model.n_patterns :, middle, None] + model.lone_gain[:, middle, None] * scores**2 / 2,
    ]
    np.testing.assert_allclose(model.rough_lbf(scores), np.concatenate(terms).max(axis=0), atol=1e-3)


def test_one_tissue_is_diagonalised_as_several_are():
    values, rotation = diagonalise(np.array([[[2.0]], [[0.5]]]), np.array([[25.0]]))
    np.testing.assert_allclose(values, [[50], [12.5]])
    np.testing.assert_allclose(rotation, np.full((2, 1, 1), 0.2))
