"""Finds the capacity from the single-level form, in which optimality conditions replace the lower
level: a mathematical program with equilibrium constraints (MPEC).

single_level.py builds it. rounds.py finds a local optimum by Scholtes's relaxation or one of its
kin, generating paths as it goes. scip.py finds the global optimum by spatial branch and bound.
"""
