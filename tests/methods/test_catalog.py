"""Published optima."""

import shutil

import pytest

import stochcore as sc

from support.data import CATALOG, DATA, catalog_names, load, require_data, slow

SLOW_SOLVES = ("siplib/dcap233_200", "zverovich/rand2_2000", "features/4node1_scip")
SLOW_EXTENSIVE_FORMS = (
    *("posts/pltexpA6_6", "posts/fxm4_16", "posts/sgpf5y6", "hydro/brazil_3", "slp/4node_256", "siplib/sizes3"),
    *("siplib/sslp_15_45_5", "siplib/sslp_5_25_50", "features/sslp_5_25_50_LB", "features/4node1_scip"),
)


def solvable(name, row):
    return "optimum" in row


def decomposable(row):
    return row["stages"] == 2 and not row["integer"]


def assert_encloses(name, result):
    optimum = CATALOG[name]["optimum"]
    slack = CATALOG[name]["rtol"] * abs(optimum)
    assert result.lower - slack <= optimum <= result.upper + slack


@pytest.mark.parametrize(
    "name",
    catalog_names(lambda name, row: solvable(name, row) and decomposable(row) and "hv21" not in name, SLOW_SOLVES),
)
def test_lshaped_matches(name):
    result = sc.solve(load(name), "lshaped")
    assert result.status == "optimal"
    assert result.gap <= 1e-6
    assert_encloses(name, result)


def multistage(name, row):
    return solvable(name, row) and row["stages"] > 2 and not row["integer"]


@pytest.mark.parametrize("name", catalog_names(multistage))
def test_nested_matches(name):
    result = sc.solve(load(name), "nested")
    assert (result.status, result.confidence) == ("optimal", 1)
    assert_encloses(name, result)


@pytest.mark.parametrize(
    "name", catalog_names(lambda name, row: multistage(name, row) and name.split("/")[1][:3] in ("plt", "fxm", "bra"))
)
def test_sampled_passes_alone_come_up_to_the_exact_value(name):
    problem = load(name)
    exact = sc.solve(problem, "nested", tol=1e-9).objective
    close = exact - 1e-5 * abs(exact)
    result = sc.solve(
        problem,
        sc.methods.SDDP(exact=False, stall=None),
        tol=0,
        iterations=2000,
        callback=lambda step: step.lower >= close,
    )
    assert close <= result.lower <= exact + 1e-10 * abs(exact)


@pytest.mark.parametrize("name", ["posts/pltexpA7_16", "hydro/brazil_24", pytest.param("hydro/brazil_120", marks=slow)])
def test_huge_trees_need_no_option(name):
    result = sc.solve(load(name), iterations=None if "plt" in name else 3)
    assert result.method == "sddp"
    assert result.gap <= (0.01 if "plt" in name else 1)


def quick_extensive(name, row):
    if not solvable(name, row) or name in (*SLOW_EXTENSIVE_FORMS, "siplib/sslp_10_50_100", "siplib/dcap233_200"):
        return False
    return not decomposable(row) or (int(row["scenarios"]) <= 1300 and "storm" not in name)


@pytest.mark.parametrize("name", catalog_names(quick_extensive))
def test_extensive_matches(name):
    result = sc.solve(load(name), "extensive")
    assert result.status == "optimal"
    assert_encloses(name, result)


@slow
@pytest.mark.parametrize("name", SLOW_EXTENSIVE_FORMS)
def test_large_extensive_forms_match(name):
    result = sc.solve(load(name), "extensive")
    assert result.status == "optimal"
    assert_encloses(name, result)


@pytest.mark.parametrize("name", ["siplib/sslp_10_50_100", "siplib/dcap233_200"])
def test_bounds_hold_when_a_hard_mip_is_cut_short(name):
    assert_encloses(name, sc.solve(load(name), "extensive", time_limit=3))


def test_lshaped_with_an_integer_first_stage():
    result = sc.solve(load("features/farmer_dsp"), "lshaped")
    assert result.status == "optimal"
    assert_encloses("features/farmer_dsp", result)


@slow
def test_saphir_has_its_published_value_as_a_maximization(tmp_path):
    require_data()
    for file in (DATA / "zverovich/saphir_50").iterdir():
        shutil.copyfile(file, tmp_path / file.name)
    core = tmp_path / "saphir_50.cor"
    core.write_text(core.read_text().replace("ROWS", "OBJSENSE\n MAX\nROWS", 1))
    result = sc.solve(sc.read(tmp_path))
    assert result.status == "optimal"
    assert result.lower - 0.1 <= 129505616.3 <= result.upper + 0.1


@slow
def test_saphir_is_unbounded_as_written():
    assert sc.solve(load("zverovich/saphir_50")).status == "unbounded"


@pytest.mark.parametrize(
    ("name", "tol"), [("sd/apl1p", 1e-6), ("sd/pgp2", 1e-6), ("sd/baa99", 1e-6), ("lsw/gbd", 1e-2), ("lsw/LandS", 1e-2)]
)
def test_sss_closes_and_always_encloses(name, tol):
    result = sc.solve(load(name), sc.methods.SSS(passes=name == "lsw/gbd"), tol=tol)
    assert (result.status, result.confidence) == ("optimal", 1)
    assert result.gap <= tol
    for step in result.history:
        assert_encloses(name, step)


@pytest.mark.parametrize(
    "name", catalog_names(lambda name, row: "optimum" in row and (row["integer"] or "hv21" in name), SLOW_SOLVES)
)
def test_auto_closes_on_integers_and_limits(name):
    result = sc.solve(load(name))
    assert (result.status, result.confidence, result.scope) == ("optimal", 1, "problem")
    assert_encloses(name, result)


@pytest.mark.parametrize("method", ["ph", "dual-aggregation"])
@pytest.mark.parametrize("name", ["slp/electric", "posts/pltexpA2_6", "coin/KandW3R"])
def test_scenario_methods_close_and_always_enclose(name, method):
    result = sc.solve(load(name), method)
    assert (result.status, result.gap <= 1e-4) == ("optimal", True)
    for step in result.history:
        assert_encloses(name, step)


@pytest.mark.parametrize("name", ["generation_expansion", "sldp_example_two_2"])
def test_integer_graphs_get_bounds_and_a_policy(name):
    require_data()
    problem = sc.read(DATA / "sof" / name)
    result = sc.solve(problem, "sddp")
    drawn = result.policy.simulate(2000, confidence=0.999)
    assert drawn.failures == 0
    assert result.gap < 0.03
    assert drawn.lower <= result.upper <= drawn.upper
    assert problem.stages > 2 or result.lower <= sc.solve(problem).objective <= result.upper
