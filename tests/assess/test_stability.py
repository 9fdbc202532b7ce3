import numpy as np
import pytest

import stochcore as sc

from support import shop


def test_larger_samples_are_more_stable(uniform):
    small, large = (
        sc.assess.stability(lambda seed, n=n: uniform.sample(n, seed=seed), reference=uniform, samples=50_000)
        for n in (5, 500)
    )
    assert small.out_of_sample == pytest.approx([shop.uniform_cost(x[0]) for x in small.decisions], rel=0.02)
    assert small.in_sample_spread > 3 * large.in_sample_spread
    assert small.out_of_sample_spread > 10 * large.out_of_sample_spread


def test_trees_judge_each_others_decisions():
    def make(seed):
        return sc.examples.hydro_thermal(stages=3, reservoirs=1).sample(3, seed=seed)

    found = sc.assess.stability(make, replications=2)
    other = [sc.assess.scenario(make(1), found.decisions[0], k) for k in range(9)]
    assert found.out_of_sample[0] == pytest.approx(np.mean([each.objective for each in other]))
    assert (found.out_of_sample >= found.in_sample[::-1] - 1e-6).all()
    with pytest.raises(sc.InputError, match="same first stage"):
        sc.assess.stability(make, reference=sc.examples.farmer())
