import pyomo.environ as pyo
import pytest
from scipy.integrate import quad

from netcap_pyomo import ModelError, integral
from netcap_pyomo.nlp.integrals import derive_integrals


def integrated(cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=1.7)
    m.other = pyo.Var(initialize=1.0)
    m.size = pyo.Var(initialize=2.0)
    m.size.fix()
    m.cost = pyo.Expression([0], rule=lambda m, k: cost(m, m.x[k]))
    m.area = integral(m.cost, m.x)
    derive_integrals(m)
    return m


EXACT = {
    "constant": lambda m, x: 3.0,
    "line": lambda m, x: 2 - x / 5,
    "bpr": lambda m, x: 4 * (1 + 0.15 * (x / m.size) ** 4),
    "root": lambda m, x: (x / m.size) ** 0.3,
    "power zero": lambda m, x: (x / m.size) ** 0,
    "pole": lambda m, x: 3 / (1 - 0.5 * x / m.size),
    "davidson": lambda m, x: 1 + 0.2 * x / (m.size - x),
    "exponential": lambda m, x: pyo.exp(1 + x / m.size),
    "conical": lambda m, x: pyo.sqrt(100 * (1 - x / m.size) ** 2 + 1.1) - 10 * (1 - x / m.size),
    "pieces": lambda m, x: (
        pyo.Expr_if(x <= m.size / 2, 1, 1 + (x - m.size / 2) ** 2) + abs(x - 0.3)
    ),
    "akcelik": lambda m, x: x - 1 + ((x - 1) ** 2 + 0.1 * x) ** 0.5,
}
NUMERICAL = {"logarithm": lambda m, x: pyo.log(1 + x), "product": lambda m, x: x**0.5 * pyo.exp(x)}


@pytest.mark.parametrize("name", [*EXACT, *NUMERICAL])
def test_the_integral_matches_adaptive_quadrature(name):
    m = integrated({**EXACT, **NUMERICAL}[name])
    assert (m.area[0].expr.size() > 8 * 32) == (name in NUMERICAL)  # a term for each point
    m.size.value = 2.3
    area = pyo.value(m.area[0])

    def cost(x):
        m.x[0].value = x
        return pyo.value(m.cost[0])

    assert area == pytest.approx(quad(cost, 0, 1.7, epsabs=1e-12, points=[0.3, 1.15])[0], rel=1e-9)


def test_a_cost_of_two_variables_is_refused():
    with pytest.raises(ModelError, match="depends on other"):
        integrated(lambda m, x: x * m.other)
