import numpy as np
import pytest
from helpers import linked_dosages
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.stats.sampling import best_few, even_draws, sample_by_weight, sample_donors


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=80), st.integers(1, 30))
def test_best_few_is_a_stable_sort(values, count):
    values = np.array(values, float)
    assert list(best_few(values, count)) == sorted(np.argsort(-values, kind="stable")[:count])


@given(st.integers(0, 99), st.floats(0, 3))
def test_a_sample_by_weight_keeps_the_heavy_and_stands_for_all(seed, spread):
    log_weights = np.random.default_rng(seed).normal(0, spread, 2000)
    weights = np.exp(log_weights) / np.exp(log_weights).sum()
    places, log_multiplicity = sample_by_weight(log_weights, 100, even_draws(np.arange(2000)))
    stands_for = weights[places] * np.exp(log_multiplicity)
    assert len(places) == 100 and set(np.flatnonzero(weights > 0.02)) <= set(places[log_multiplicity == 0])
    assert stands_for.sum() == pytest.approx(1)
    assert stands_for[places < 700].sum() == pytest.approx(weights[:700].sum(), abs=0.15)


@given(st.integers(0, 99))
def test_the_same_donors_are_sampled_in_any_order_and_for_either_allele(seed):
    rng = np.random.default_rng(seed)
    x, order = linked_dosages(rng, 300, 90).T, rng.permutation(90)
    other = np.where(rng.random(300) < 0.5, x, 2 - x)[order]
    assert len(sample_donors(x, 40)) == 40 and list(sample_donors(x, 40)) == sorted(order[sample_donors(other, 40)])
