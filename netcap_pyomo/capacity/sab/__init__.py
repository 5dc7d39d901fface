"""The sensitivity analysis-based algorithm (SAB), which is sequential linear programming.

trust_region.py is the main loop, and subproblem.py and lp.py find its steps. fixed_step.py is the
loop without a trust region. The other modules are safeguards and accelerations, most of which a
search plan can switch off. All see the problem through capacity/interface.py.
"""
