"""Turn any Pyomo model into arrays and exact derivatives, and solve it with IPOPT or HiGHS.

Nothing in this package knows about traffic.
"""
