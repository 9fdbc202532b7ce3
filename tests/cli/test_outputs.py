"""Reports, saved results, notebook displays and `bench`."""

import csv
import dataclasses
import json
import math
from html.parser import HTMLParser
from pathlib import Path

import pytest

import stochcore as sc
from stochcore._cli import bench, run

from support import shop

MARKUP = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def marked_up(folder_of):
    core = "\n".join([f"NAME {MARKUP}", *shop.CORE.split("\n")[1:]])
    return folder_of(*(text.replace("ORDER", MARKUP) for text in (core, shop.TIME, shop.STOCH)))


def report_of(tmp_path, *words, status=0):
    assert run(["solve", *map(str, words), "--report", str(tmp_path / "page.html")]) == status
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert all(link.startswith("data:") for link in page.links)
    return page


def test_a_report_keeps_names_as_text(tmp_path, marked_up):
    page = report_of(tmp_path, marked_up, "--method", "lshaped")
    assert "script" not in page.tags
    assert f"{MARKUP}20" in page.text
    assert f"the value of this decision are {shop.OPTIMUM:g}." in page.text
    assert "objective in all 3 scenarios" in page.text


@pytest.mark.parametrize(
    ("name", "pictures", "words"), [("hydro-thermal", 7, "total volume"), ("newsvendor", 1, "95% conf")]
)
def test_a_report_has_pictures(tmp_path, name, pictures, words):
    page = report_of(tmp_path, f"example:{name}", "--tol", 0.05)
    assert page.tags.count("img") == pictures
    assert words in page.text


def test_a_report_of_an_infeasible_problem(tmp_path, folder_of):
    core = shop.MUST_SELL.replace("90.0", "1.0")
    assert "No decision meets" in report_of(tmp_path, folder_of(core, shop.TIME, shop.STOCH), status=3).text


@pytest.mark.parametrize("flag", ["--report", "--checkpoint", "--output"])
def test_a_bad_output_is_reported_before_solving(tmp_path, capsys, flag):
    assert run(["solve", "example:farmer", flag, str(tmp_path)]) == 2
    assert run(["solve", "example:farmer", flag, str(tmp_path / "a"), "--policy", str(tmp_path / "a")]) == 2
    out, err = capsys.readouterr()
    assert (out, "it is a folder" in err, "two different outputs" in err) == ("", True, True)


def test_notebook_displays_keep_names_as_text(marked_up):
    problem = sc.read(marked_up)
    for page in (Page(thing._repr_html_()) for thing in (problem, sc.solve(problem))):
        assert ("script" in page.tags, "table" in page.tags, MARKUP in page.text) == (False, True, True)


@pytest.mark.parametrize("sign", [None, 1, -1])
def test_a_result_is_loaded_as_it_was_saved(tmp_path, sign):
    result = sc.solve(sc.examples.farmer(), "lshaped")
    if sign:
        bounds = dict.fromkeys(("objective", "lower", "upper"), sign * math.inf)
        result = dataclasses.replace(result, x=None, first_stage=None, **bounds)
    result.save(tmp_path / "a")
    (loaded := sc.Result.load(tmp_path / "a")).save(tmp_path / "b")
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    assert (repr(loaded), loaded.history) == (repr(result), result.history)
    assert "table" in Page(loaded._repr_html_()).tags


def test_a_result_of_version_1_still_opens():
    result = sc.Result.load(Path(__file__).parents[1] / "fixtures" / "result-v1.json")
    assert (result.objective, result.x.tolist()) == (pytest.approx(-108390), pytest.approx([170, 80, 250]))


def test_bench_writes_a_row_for_each_run(tmp_path, capsys):
    sc.write(sc.examples.farmer(), tmp_path / "set" / "=1+1" / "farmer")
    sc.write(sc.examples.hydro_thermal(stages=3, outcomes=2), tmp_path / "set" / "hydro")
    (tmp_path / "set" / "broken.sof.json").write_text("{")
    words = ["bench", str(tmp_path / "set"), "--method", "extensive,lshaped", "--output", str(tmp_path / "runs.csv")]
    assert run(words) == 0
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [row["problem"] for row in rows[::2]] == ["'=1+1", "broken.sof.json", "hydro.smps"]
    assert [row["status"] for row in rows] == ["optimal", "optimal", "refused", "refused", "optimal", "refused"]
    assert float(rows[1]["objective"]) == pytest.approx(-108390)
    assert "lshaped does not apply" in rows[-1]["message"]
    assert "extensive  2 of 3" in capsys.readouterr().out
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")


def test_bench_ends_a_run_that_overstays(tmp_path, capsys, monkeypatch):
    sc.write(sc.examples.farmer(), tmp_path / "farmer")
    monkeypatch.setattr(bench, "_GRACE", 0)
    assert run(["bench", str(tmp_path), "--time-limit", "0.001", "--output", str(tmp_path / "runs.csv"), "--json"]) == 0
    assert [row["status"] for row in json.loads(capsys.readouterr().out)["runs"]] == ["killed"]
