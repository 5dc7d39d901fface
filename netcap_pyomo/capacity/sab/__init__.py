"""The sensitivity analysis-based algorithm (SAB), which is sequential linear programming.

trust_region.py is the main loop, and subproblem.py and lp.py find its steps. The other modules are
the devices that a search plan can switch on. All see the problem through capacity/interface.py.
"""
