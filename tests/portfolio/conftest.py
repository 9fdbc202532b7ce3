import numpy as np
import pytest


@pytest.fixture(scope="session")
def market():
    """Makes a table of returns with a common factor and heavy tails."""

    def make(periods, assets, seed=0):
        rng = np.random.default_rng(seed)
        sizes = rng.uniform(0.01, 0.05, assets)
        noise = rng.standard_t(6, (periods, assets)) + rng.normal(size=(periods, 1)) * rng.uniform(0, 1.5, assets)
        return sizes * (rng.uniform(0.1, 0.4, assets) + noise)

    return make
