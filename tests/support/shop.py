"""A small problem to vary: order stock at 1 a unit, then sell at 3 up to the demand."""

CORE = """\
NAME          SHOP
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    ORDER     COST      1.0            BUDGET    1.0
    ORDER     STOCK     -1.0
    SELL      COST      -3.0           STOCK     1.0
    SELL      DEMAND    1.0
RHS
    RHS       BUDGET    100.0          DEMAND    20.0
BOUNDS
 UP BND       SELL      90.0
ENDATA
"""

TIME = """\
TIME          SHOP
PERIODS
    ORDER     BUDGET                   FIRST
    SELL      STOCK                    SECOND
ENDATA
"""


def stoch(body):
    return f"STOCH         SHOP\n{body.strip()}\nENDATA\n"


STOCH = stoch("""
INDEP         DISCRETE
    RHS       DEMAND    10.0           SECOND    0.25
    RHS       DEMAND    20.0           SECOND    0.5
    RHS       DEMAND    40.0           SECOND    0.25
""")

OPTIMUM = 20 - 3 * (0.25 * 10 + 0.75 * 20)

MUST_SELL = CORE.replace(" L  DEMAND", " E  DEMAND")
"""Every demand has to be met."""

UNIFORM = stoch("INDEP UNIFORM\n RHS DEMAND 0 64")


def uniform_cost(order):
    """The exact cost under UNIFORM, which is least at 128 / 3."""
    return order - 3 * (order - order**2 / 128 if order < 64 else 32)


RICH = stoch("""
INDEP NORMAL ADD
 SELL COST 0 SECOND 1
BLOCKS DISCRETE
 BL B SECOND 0.5
 RHS DEMAND 2
 UP BND SELL 5
 BL B SECOND 0.5
 RANGES DEMAND 3
BLOCKS MVNORMAL
 BL M SECOND
 ORDER STOCK 1 S 4
 SELL STOCK 2 D 10
 CV
 S D 2
BLOCKS LINTR
 BL L SECOND
 RV U GAMMA 1 1
 RHS STOCK 2
SCENARIOS
 SC A ROOT 0.5 FIRST
 SC Z A 0.5 SECOND
 SELL DEMAND 2
""")
