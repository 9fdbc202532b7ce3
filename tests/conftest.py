import itertools

import pytest
from hypothesis import HealthCheck, settings

import stochcore as sc

from support import shop
from support.cores import keep_to_cores

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    keep_to_cores(everywhere=item.get_closest_marker("all_cores") is not None)


@pytest.fixture
def folder_of(tmp_path):
    """Writes a core, a time and a stoch text into a new folder, and returns that."""
    numbers = itertools.count()

    def write(core, time, stoch):
        folder = tmp_path / f"problem{next(numbers)}"
        folder.mkdir()
        for suffix, text in ((".cor", core), (".tim", time), (".sto", stoch)):
            (folder / f"p{suffix}").write_bytes(text if isinstance(text, bytes) else text.encode())
        return folder

    return write


@pytest.fixture
def problem_of(folder_of):
    """Reads a generated case the way a user's problem would be read."""
    return lambda case: sc.read(folder_of(*case.smps()))


@pytest.fixture
def uniform(folder_of):
    """A newsvendor with a continuous demand, whose exact cost is `shop.uniform_cost`."""
    return sc.read(folder_of(shop.CORE, shop.TIME, shop.UNIFORM))
