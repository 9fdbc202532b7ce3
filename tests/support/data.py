"""The public test problems, which are not part of the project."""

import json
import os
import warnings
from pathlib import Path

import pytest

import stochcore as sc

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("STOCHCORE_DATA", ROOT.parent / "shared" / "data"))
CATALOG = json.loads((DATA / "catalog.json").read_text()) if (DATA / "catalog.json").is_file() else {}
SLOW = os.environ.get("STOCHCORE_SLOW") == "1"
slow = pytest.mark.skipif(not SLOW, reason="takes long; set STOCHCORE_SLOW=1")


def require_data():
    if not CATALOG:
        reason = f"the public test problems are not in {DATA}; set STOCHCORE_DATA"
        if os.environ.get("STOCHCORE_REQUIRE_DATA") == "1":
            pytest.fail(reason)
        pytest.skip(reason)


def catalog_names(wanted, slow_ones=()):
    """The names whose rows are wanted. Without the data there is one, so that the test is skipped or fails."""
    names = [name for name, row in CATALOG.items() if wanted(name, row)] if CATALOG else ["no data"]
    return [pytest.param(name, marks=[slow] * (name in slow_ones)) for name in names]


def load(name):
    """A catalog problem, with probabilities taken as its row says."""
    require_data()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.StochcoreWarning)
        return sc.read(DATA / name, probabilities=CATALOG[name].get("probabilities", "normalize"))
