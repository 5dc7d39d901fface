import pyomo.environ as pyo


def amend_upper(m, case):
    """Links 5 and 2 share a signal; link 6 is wide (run with links_wide.csv)."""
    m.green = pyo.Var(bounds=(0.1, 0.9), initialize=0.5)
    for a in (2, 5):
        m.capacity[a].unfix()
        m.capacity[a].setlb(5)
        m.capacity[a].setub(200)
    m.g2 = pyo.Constraint(expr=m.capacity[2] == 160 * m.green)
    m.g5 = pyo.Constraint(expr=m.capacity[5] == 100 * (1 - m.green))
