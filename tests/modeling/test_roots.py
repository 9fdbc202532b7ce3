"""The square root of a covariance, and all that is drawn through it, is the same on every processor."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stochcore as sc
from stochcore._policy.fingerprint import fingerprint
from stochcore._problem.covariance_roots import roots_of
from stochcore._problem.problem import in_former_statement, random_values_of

from support import shop
from support.normals import covariances, laws, supply

KINDS = list(covariances(2))
STOCH = """STOCH SHOP
BLOCKS MVNORMAL
 BL B SECOND
 RHS STOCK 9 A 4
 RHS DEMAND 30 B 4
 SELL COST -3 C 4
 CV
 A B 1
 A C 1
 B C 1
ENDATA
"""


@pytest.mark.parametrize("size", [2, 6, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_the_root_gives_the_covariance_and_moves_little_with_it(kind, size):
    cov = covariances(size)[kind]
    root, former, rotation = roots_of(cov)
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-10)
    np.testing.assert_allclose(former @ rotation, root, atol=1e-9)
    noise = np.random.default_rng(1).normal(size=cov.shape) * 1e-16
    np.testing.assert_allclose(
        roots_of(cov + noise + noise.T).canonical, root, atol=1e-7 if kind == "smooth" else 1e-10
    )


def test_a_covariance_that_was_rounded_keeps_its_root():
    cov = covariances(40)["singular"].round(9)
    root = roots_of(cov).canonical
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-6)


@pytest.mark.parametrize(("kind", "each"), [("diagonal", 1), ("blocks", 2)])
def test_independent_parts_stay_apart(kind, each):
    cov = covariances(40)[kind]
    assert np.count_nonzero(roots_of(cov).canonical, axis=1).max() == each
    terms = supply(sc.MultivariateNormal(np.zeros(40), cov), 40)._program.terms
    assert np.count_nonzero(terms.row >= 0) <= 2 * 40 * each


@pytest.mark.parametrize("kind", ["equal", "ring", "smooth"])
def test_the_leading_factors_carry_nearly_as_much_as_the_principal_components(kind):
    cov = covariances(40)[kind]
    carried = (roots_of(cov).canonical ** 2).sum(axis=0).cumsum()
    assert (carried[:8] >= 0.85 * np.linalg.eigvalsh(cov)[::-1].cumsum()[:8]).all()


@pytest.mark.parametrize("stages", [2, 3])
@pytest.mark.parametrize("name", list(laws(np.eye(2))))
def test_the_program_has_the_random_values_that_the_user_sees(name, stages):
    problem = supply(laws(covariances(4)["equal"])[name], 4, stages).with_values(price=5).sample(3)
    for own in (problem, in_former_statement(problem)):
        path = own._program.process.outcomes(1, 2)[0][0]
        demands, lp = random_values_of(own).at(path), own._program.along(path)
        np.testing.assert_array_equal(lp.row_lower, lp.row_upper)
        np.testing.assert_allclose(abs(lp.row_lower), abs(demands))
        assert lp.offset == pytest.approx(0.05 * demands[::4].sum())


def observations(folder):
    """Draws and fingerprints, and some eigenvectors, which show whether the processors differ at all."""
    draws, prints = {}, {"smps": fingerprint(sc.read(folder)._program)}
    for size in (6, 40):
        for kind, cov in covariances(size).items():
            for name, law in laws(cov).items():
                draws[size, kind, name] = sc.scenarios.sample_paths(law, 2, 3)
                prints[size, kind, name] = fingerprint(supply(law, size, 3, curve=name == "normal")._program)
    history = np.random.default_rng(0).normal(size=(60, 4)).cumsum(axis=1)
    fitted = {
        "estimated": sc.MultivariateNormal(history.mean(axis=0), np.cov(history.T)),
        "factors": sc.scenarios.fit_factor_model(history, 2),
        "tied factors": sc.scenarios.fit_factor_model(np.vstack([np.eye(4), -np.eye(4), np.ones((1, 4))]) + 0.1, 3),
        "residuals": sc.scenarios.fit_autoregressive(history),
        "innovations": sc.scenarios.fit_autoregressive(history, 2, noise="normal"),
    }
    for name, law in fitted.items():
        draws[name], prints[name] = sc.scenarios.sample_paths(law, 2, 3), fingerprint(supply(law, 4, 3)._program)
    return draws, prints, roots_of(covariances(40)["equal"]).former


def test_other_processors_give_the_same_draws_and_fingerprints(folder_of, tmp_path):
    folder, here = folder_of(shop.CORE, shop.TIME, STOCH), Path(__file__).parent
    script = f"""
import pickle, sys
sys.path[:0] = {[str(here.parent), str(here)]!r}
from test_roots import observations
sys.stdout.buffer.write(pickle.dumps(observations({str(folder)!r})))
"""
    (draws, prints, vectors), compared = observations(folder), 0
    for processor in ("Nehalem", "Haswell"):
        env = os.environ | {"OPENBLAS_CORETYPE": processor, "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
        done = subprocess.run([sys.executable, "-P", "-c", script], env=env, capture_output=True)
        if done.returncode < 0:  # this processor lacks the instructions
            continue
        assert done.returncode == 0, done.stderr.decode()
        their_draws, their_prints, their_vectors = pickle.loads(done.stdout)
        compared += not np.array_equal(vectors, their_vectors)
        assert [key for key in prints if not prints[key].matches(their_prints[key])] == []
        for key, own in draws.items():
            np.testing.assert_allclose(their_draws[key], own, rtol=1e-8 if "smooth" in key else 1e-12, err_msg=str(key))
        np.testing.assert_array_equal(their_draws[40, "equal", "normal"], draws[40, "equal", "normal"])
    if not compared:
        pytest.skip("OPENBLAS_CORETYPE has no effect here")
