"""The commands that make one run, from a case to a result: assign, solve, reserve and certify.

Here too are those that hand out a case's Pyomo models and Jacobians, and `init`.
"""
