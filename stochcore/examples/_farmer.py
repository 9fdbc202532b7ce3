"""The farmer's problem, with the data of Birge and Louveaux, Introduction to Stochastic Programming, section 1.1."""

import numpy as np
from scipy import sparse

from stochcore._problem.laws import Law, Table
from stochcore._problem.linear import Kind, LinearProgram, Terms
from stochcore._problem.problem import Problem
from stochcore._problem.process import Independent
from stochcore._problem.program import Program


def farmer() -> Problem:
    """Divide 500 acres among three crops before the yields are known. The optimal cost is -108,390."""
    costs = {
        "acres_wheat": 150.0,
        "acres_corn": 230.0,
        "acres_beets": 260.0,
        "buy_wheat": 238.0,
        "buy_corn": 210.0,
        "sell_wheat": -170.0,
        "sell_corn": -150.0,
        "sell_beets": -36.0,
        "sell_beets_over_quota": -10.0,
    }
    rows = {  # the harvest of each crop, yield times acres, is added to its row
        "land": [1, 1, 1, 0, 0, 0, 0, 0, 0],
        "wheat": [0, 0, 0, 1, 0, -1, 0, 0, 0],
        "corn": [0, 0, 0, 0, 1, 0, -1, 0, 0],
        "beets": [0, 0, 0, 0, 0, 0, 0, -1, -1],
    }
    core = LinearProgram(
        cost=np.array(list(costs.values())),
        matrix=sparse.csr_array(np.array(list(rows.values()), dtype=float)),
        column_lower=np.zeros(len(costs)),
        column_upper=np.array([6000.0 if name == "sell_beets" else np.inf for name in costs]),
        row_lower=np.array([-np.inf, 200.0, 240.0, 0.0]),
        row_upper=np.array([500.0, np.inf, np.inf, np.inf]),
        integer=np.zeros(len(costs), dtype=bool),
    )
    yields = np.array([[3.0, 3.6, 24.0], [2.5, 3.0, 20.0], [2.0, 2.4, 16.0]])
    program = Program(
        core,
        Terms.of([(Kind.MATRIX, 1 + crop, crop, crop, 1.0) for crop in range(3)]),
        Independent((Law(), Law((Table(yields, np.full(3, 1 / 3), ("good", "average", "bad")),)))),
        column_starts=np.array([0, 3, 9]),
        row_starts=np.array([0, 1, 4]),
        column_names=tuple(costs),
        row_names=tuple(rows),
        stage_names=("spring", "autumn"),
    )
    return Problem(program, "farmer")
