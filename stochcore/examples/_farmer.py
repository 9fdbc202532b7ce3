"""The farmer's problem, with the data of Birge and Louveaux, Introduction to Stochastic Programming, section 1.1."""

import numpy as np

from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete
from stochcore._problem.problem import Problem


def farmer() -> Problem:
    """Divide 500 acres among three crops before the yields are known. The optimal cost is -108,390.

    The acres are the parameter `land`.
    """
    crops = ("wheat", "corn", "beets")
    model = Model("farmer")

    spring = model.stage("spring")
    acres = spring.var("acres", 3, labels=crops)
    spring.subject_to(acres.sum() <= model.parameter("land", 500), name="land")
    spring.objective = [150, 230, 260] @ acres

    autumn = model.stage("autumn")
    weather = Discrete([[3.0, 3.6, 24.0], [2.5, 3.0, 20.0], [2.0, 2.4, 16.0]], names=("good", "average", "bad"))
    harvest = autumn.random("yield", weather, labels=crops) * acres
    bought = autumn.var("bought", 2, labels=crops[:2])
    sold = autumn.var("sold", 3, ub=[np.inf, np.inf, 6000], labels=crops)
    over_quota = autumn.var("over_quota")
    autumn.subject_to(harvest - sold + [*bought, -over_quota] >= [200, 240, 0], name="needs", labels=crops)
    autumn.objective = [238, 210] @ bought - [170, 150, 36] @ sold - 10 * over_quota
    return model.build()
