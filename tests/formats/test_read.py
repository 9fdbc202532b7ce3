"""What SMPS files mean, in each dialect."""

import codecs
import gzip
import math

import numpy as np
import pytest

import stochcore as sc

from support import shop
from support.data import CATALOG, catalog_names, load
from support.shop import CORE, STOCH, TIME, stoch

INF = math.inf


def programs(problem):
    """Each scenario's probability and whole program."""
    paths, probabilities = problem._program.process.outcomes(0, problem.scenarios)
    return probabilities, [problem._program.along(path) for path in paths]


def lower_keywords(text):
    for word in ("NAME", "ROWS", "COLUMNS", "BOUNDS", "ENDATA", "PERIODS", "INDEP", "DISCRETE", " UP ", " N ", " L "):
        text = text.replace(word, word.lower())
    return text


SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "bare cr": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "tabs": lambda text: "\n".join("\t".join(line.split()) for line in text.split("\n")),
    "shifted": lambda text: "\n".join(" " + line for line in text.split("\n")),
    "latin-1 comment": lambda text: ("* caf\xe9 \x85 ROWS\n" + text).encode("latin-1"),
    "long names with stars": lambda text: text.replace("DEMAND", "the*demand[of,the,day]"),
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "lower case": lower_keywords,
    "fortran exponents": lambda text: text.replace("20.0", "0.2D+02"),
    "blanks in fixed names": lambda text: text.replace("DEMAND", "DE AND").replace("ORDER", "OR ER"),
    "NAME for TIME and STOCH": lambda text: text.replace("TIME ", "NAME ").replace("STOCH ", "NAME  "),
    "no STOCH line": lambda text: text.replace("STOCH         SHOP\n", ""),
    "PERIODS LP": lambda text: text.replace("PERIODS", "PERIODS LP"),
    "period with a blank": lambda text: text.replace("SECOND", "Stage 2"),
    "no period": lambda text: text.replace("SECOND    0", "0"),
    "unknown period": lambda text: text.replace("SECOND    0", "LATER 0"),
    "another set name": lambda text: text.replace("RHS       DEMAND", "RIGHT     DEMAND"),
    "no set name": lambda text: text.replace("RHS       BUDGET", "BUDGET").replace("UP BND", "UP"),
    "objective as marker": lambda text: text.replace("ORDER     BUDGET   ", "ORDER     COST     "),
    "objective last": lambda text: text.replace(" N  COST\n", "").replace("COLUMNS", " N  COST\n N  SPARE\nCOLUMNS"),
    "empty sections": lambda text: text.replace("BOUNDS", "RANGES\nBOUNDS").replace("INDEP", "BLOCKS DISCRETE\nINDEP"),
    "scattered column": lambda text: text.replace("    ORDER     STOCK     -1.0\n", "").replace(
        "RHS\n", " ORDER STOCK -1\nRHS\n"
    ),
    "column named like a code": lambda text: text.replace("SELL", "UP").replace("ORDER", "BL"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(folder_of, spelling):
    texts = [SPELLINGS[spelling](text) for text in (CORE, TIME, STOCH)]
    assert texts != [CORE, TIME, STOCH]
    assert sc.solve(sc.read(folder_of(*texts))).objective == pytest.approx(shop.OPTIMUM)


def test_ways_to_name_the_files(tmp_path):
    for name, text in (("Shop.MPS", CORE), ("Shop.time", TIME), ("Shop.sce", STOCH)):
        (tmp_path / name).write_text(text)
    for path in (tmp_path, *(tmp_path / name for name in ("Shop", "Shop.MPS", "Shop.time", "Shop.sce"))):
        assert sc.read(path).scenarios == 3
    (tmp_path / "Shop_sure.sto").write_text(stoch(""))
    assert sc.read(tmp_path / "Shop_sure.sto").scenarios == 1
    with pytest.raises(sc.FormatError, match="more than one stoch file"):
        sc.read(tmp_path)
    (tmp_path / "list.smps").write_text("Shop.MPS\nShop.time\nShop.sce\n")
    assert sc.read(tmp_path / "list.smps").scenarios == sc.read(tmp_path).scenarios == 3


@pytest.mark.parametrize(
    ("kind", "width", "sides"),
    [("G", 5, (20, 25)), ("G", -5, (20, 25)), ("L", 5, (15, 20)), ("E", 5, (20, 25)), ("E", -5, (15, 20))],
)
def test_ranges_fixed_and_random(folder_of, kind, width, sides):
    core = CORE.replace(" L  DEMAND", f" {kind}  DEMAND")
    fixed = (core.replace("BOUNDS", f"RANGES\n R DEMAND {width}\nBOUNDS"), TIME, STOCH)
    random = (core, TIME, STOCH.replace("ENDATA", f" RANGES DEMAND {width} 1\nENDATA"))
    for texts in (fixed, random):
        _, (low, middle, _) = programs(sc.read(folder_of(*texts)))
        assert (middle.row_lower[2], middle.row_upper[2]) == sides
        assert (low.row_lower[2] + 10, low.row_upper[2] + 10) == sides


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ("FR B SELL", (-INF, INF, False)),
        ("MI B SELL\n UP B SELL -2", (-INF, -2, False)),
        ("UP B SELL 4\n PL B SELL", (0, INF, False)),
        ("FX B SELL 3", (3, 3, False)),
        ("BV B SELL", (0, 1, True)),
        ("LI B SELL 2\n UI B SELL 1e30", (2, INF, True)),
    ],
)
def test_bounds(folder_of, records, expected):
    core = sc.read(folder_of(CORE.replace("UP BND       SELL      90.0", records), TIME, STOCH))._program.core
    assert (core.column_lower[1], core.column_upper[1], core.integer[1]) == expected


def with_integers(records):
    core = CORE.replace("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n").replace("RHS\n", " M 'MARKER' 'INTEND'\nRHS\n")
    return core.replace("UP BND       SELL      90.0", records), TIME, STOCH


@pytest.mark.parametrize(
    ("records", "subject"),
    [("UP B SELL 9", "column 'ORDER' has"), ("", "columns 'ORDER', 'SELL' have")],
)
def test_an_integer_column_without_bounds_is_not_binary_and_gives_a_warning(folder_of, records, subject):
    with pytest.warns(
        sc.StochcoreWarning, match=f"line 9: the integer {subject} no bounds.*'PL .* ORDER'.*'BV "
    ) as said:
        core = sc.read(folder_of(*with_integers(records)))._program.core
    assert (len(said), core.column_lower[0], core.column_upper[0], core.integer[0]) == (1, 0, INF, True)


@pytest.mark.parametrize(("record", "upper"), [("PL B ORDER", INF), ("BV B ORDER", 1), ("LO B ORDER 0", INF)])
def test_any_bound_settles_what_an_integer_column_means(folder_of, record, upper):
    assert sc.read(folder_of(*with_integers(f"UP B SELL 9\n {record}")))._program.core.column_upper[0] == upper


def test_objective_sense_and_constant(folder_of):
    core = CORE.replace("ROWS", "OBJSENSE MAX\nROWS").replace("COST      1.0", "COST -1").replace("-3.0", "3")
    result = sc.solve(sc.read(folder_of(core.replace("BOUNDS", " RHS COST 7\nBOUNDS"), TIME, STOCH)))
    assert result.objective == pytest.approx(-shop.OPTIMUM - 7)


@pytest.mark.parametrize(
    ("core", "text", "message"),
    [
        (CORE.replace("BOUNDS", " OTHER BUDGET 1\nBOUNDS"), STOCH, "only the first, 'RHS', is used"),
        (CORE.replace("ENDATA", " UP BND ORDER -1\n UP BND ORDER 50\nENDATA"), STOCH, "negative upper bound"),
        (CORE, STOCH.replace("ENDATA\n", ""), "without ENDATA"),
        (CORE, STOCH.replace("0.25", "0.2475").replace("0.5", "0.495"), r"p\.sto, line 3: .* sum to 0\.99 and were"),
    ],
)
def test_warnings(folder_of, core, text, message):
    with pytest.warns(sc.StochcoreWarning, match=message) as caught:
        problem = sc.read(folder_of(core, TIME, text))
    assert caught[0].filename == __file__
    assert sc.solve(problem).objective == pytest.approx(shop.OPTIMUM)


@pytest.mark.parametrize("method", ["extensive", "lshaped"])
def test_probabilities_as_written(folder_of, method):
    problem = sc.read(folder_of(CORE, TIME, STOCH.replace("0.5", "0.51")), probabilities="as-written")
    assert sc.solve(problem, method).objective == pytest.approx(shop.OPTIMUM - 0.01 * 60)


@pytest.mark.parametrize(("mode", "expected"), [("REPLACE", [2, 3]), ("ADD", [22, 23]), ("MULTIPLY", [40, 60])])
@pytest.mark.parametrize(
    "section",
    [
        "INDEP DISCRETE {}\n RHS DEMAND 2 0.5\n RHS DEMAND 3 0.5",
        "BLOCKS DISCRETE {}\n BL B SECOND 0.5\n RHS DEMAND 2\n BL B SECOND 0.5\n RHS DEMAND 3",
        "SCENARIOS DISCRETE {}\n SC A 'ROOT' 0.5 FIRST\n RHS DEMAND 2\n SC B A 0.5 SECOND -9\n RHS DEMAND 3",
    ],
)
def test_modes_are_relative_to_the_core(folder_of, section, mode, expected):
    _, found = programs(sc.read(folder_of(CORE, TIME, stoch(section.format(mode)))))
    assert [lp.row_upper[2] for lp in found] == expected


def test_blocks_inherit_from_the_first_outcome_and_scenarios_from_the_parent(folder_of):
    entries = [" RHS DEMAND 1 STOCK 2", " RHS DEMAND 3", " RHS STOCK 4"]
    blocks = "BLOCKS DISCRETE" + "".join(
        f"\n BL B SECOND {p}\n{e}" for p, e in zip((0.5, 0.25, 0.25), entries, strict=True)
    )
    heads = ("A ROOT 0.5", "B A 0.25", "C B 0.25")
    scenarios = "SCENARIOS" + "".join(f"\n SC {head} SECOND\n{e}" for head, e in zip(heads, entries, strict=True))
    for text, last in ((blocks, [4, 1]), (scenarios, [4, 3])):
        _, found = programs(sc.read(folder_of(CORE, TIME, stoch(text))))
        assert [lp.row_upper[1:].tolist() for lp in found] == [[2, 1], [2, 3], last]


def test_every_kind_of_entry(folder_of):
    text = "SCENARIOS\n SC A ROOT 1 FIRST\n ORDER COST 2 DEMAND 7\n SELL COST -5\n RHS COST 4\n FX BND SELL 6"
    _, (lp,) = programs(sc.read(folder_of(CORE, TIME, stoch(text))))
    assert (lp.cost.tolist(), lp.matrix[2, 0], lp.offset) == ([2, -5], 7, -4)
    assert (lp.column_lower[1], lp.column_upper[1]) == (6, 6)


def drawn(problem):
    """A large sample of the right-hand sides of STOCK and DEMAND."""
    program = problem.sample(4096, sampler="sobol")._program
    paths, terms = program.process.outcomes(0, 4096)[0], program.terms
    added = [(paths[:, terms.component] * terms.weight)[:, terms.row == row].sum(axis=1) for row in (1, 2)]
    return program.core.row_upper[1:, None] + added


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ("UNIFORM\n RHS DEMAND 2 8", 5, 3),
        ("NORMAL\n RHS DEMAND 5 SECOND 9", 5, 9),
        ("NORMAL ADD\n RHS DEMAND 5 9", 25, 9),
        ("NORMAL MULTIPLY\n RHS DEMAND 1 0.01", 20, 4),
        ("NORMAL\n RHS DEMAND 5 0", 5, 0),
        ("GAMMA\n RHS DEMAND 2 3", 6, 12),
        ("BETA\n RHS DEMAND 2 3", 0.4, 0.04),
        ("LOGNORM\n RHS DEMAND 1 0.04", math.exp(1.02), math.expm1(0.04) * math.exp(2.04)),
    ],
)
def test_continuous_laws(folder_of, law, mean, variance):
    problem = sc.read(folder_of(CORE, TIME, stoch(f"INDEP {law}\nINDEP UNIFORM\n RHS STOCK 0 1")))
    demand = drawn(problem)[1]
    assert problem.scenarios == INF
    assert (demand.mean(), demand.var()) == pytest.approx((mean, variance), rel=0.02)


@pytest.mark.parametrize(
    "block",
    [
        "MVNORMAL\n BL B SECOND\n RHS STOCK 1 S 4\n RHS DEMAND 2 D 10\n CV\n S D 2",
        f"MVNORMAL\n BL B SECOND\n RHS STOCK 1 S 4\n RHS DEMAND 2 D 10\n CR\n D S {2 / 40**0.5}",
        "LINTR\n BL B SECOND\n RHS STOCK 1 DEMAND -1\n RV U NORMAL 0 1\n RHS STOCK 2 DEMAND 1\n"
        " RV V NORMAL 1 SECOND 1\n RHS DEMAND 3",
    ],
)
def test_correlated_blocks(folder_of, block):
    sample = drawn(sc.read(folder_of(CORE, TIME, stoch(f"BLOCKS {block}"))))
    assert sample.mean(axis=1) == pytest.approx([1, 2], abs=0.02)
    np.testing.assert_allclose(np.cov(sample), [[4, 2], [2, 10]], rtol=0.02)


def test_a_block_may_reveal_a_later_stage(folder_of):
    """The order can wait for the second period; it matches the demand only if that is known by then."""
    time = "TIME\nPERIODS\n ORDER BUDGET ZERO\n ORDER BUDGET FIRST\n SELL STOCK SECOND\nENDATA\n"
    late, early = (sc.read(folder_of(CORE, time, text)) for text in (STOCH, STOCH.replace("SECOND", "FIRST")))
    assert sc.solve(late).objective == pytest.approx(shop.OPTIMUM)
    assert sc.solve(early).objective == pytest.approx(-2 * 22.5)


def test_explicit_periods_may_come_in_any_order(folder_of):
    core = (
        CORE.replace(" L  BUDGET\n", "")
        .replace("COLUMNS", " L  BUDGET\nCOLUMNS\n SELL SPARE 1")
        .replace(" L  STOCK", " N  SPARE\n L  STOCK")
    )
    time = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n STOCK B\n DEMAND B\n BUDGET A\nCOLUMNS\n SELL B\n ORDER A\nENDATA\n"
    assert sc.solve(sc.read(folder_of(core, time, STOCH))).first_stage == pytest.approx({"ORDER": 20})


def readable(name, row):
    return not name.endswith("pgp2_normal")


@pytest.mark.parametrize("name", catalog_names(readable))
def test_catalog_shapes(name):
    problem, row = load(name), CATALOG[name]
    base, _, power = row["scenarios"].replace("continuous", "inf").partition("^")
    assert problem.stages == row["stages"]
    assert float(problem.scenarios) == pytest.approx(float(base) ** int(power or 1), rel=0.05 if "e" in base else 1e-9)
    assert problem._program.core.integer.any() == row["integer"]


@pytest.mark.parametrize("name", catalog_names(lambda name, row: not readable(name, row)))
def test_catalog_refusals(name):
    with pytest.raises(sc.FormatError, match=r"line \d+: .*'DNODE2' already has a distribution"):
        load(name)
