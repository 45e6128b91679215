from functools import cache

import pytest
from helpers import ebtwas


@pytest.fixture(scope="session")
def whole(simulated_inputs, tmp_path_factory):
    """A preset's run in one process, made when first asked for."""

    @cache
    def run(preset):
        ebtwas(
            "run", *simulated_inputs, "--out", out := tmp_path_factory.mktemp(preset), "--preset", preset, "--folds=3"
        )
        return out

    return run
