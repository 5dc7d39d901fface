import pyomo.environ as pyo


def amend_lower(m, case):
    m.garage = pyo.Var(within=pyo.NonNegativeReals, initialize=1)
    m.kerb = pyo.Var(within=pyo.NonNegativeReals, initialize=1)
    m.split = pyo.Constraint(expr=m.garage + m.kerb == m.arrivals[3])
    m.objective.expr += 0.005 * m.garage**2 + 0.005 * m.kerb**2


def amend_upper(m, case):
    m.garage = pyo.Var(within=pyo.NonNegativeReals)
    m.garage_limit = pyo.Constraint(expr=m.garage <= 50)
