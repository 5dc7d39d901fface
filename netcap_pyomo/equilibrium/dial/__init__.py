"""Solve a separable lower level with logit routes, by Dial's algorithm, which lists no paths.

solver     Newton's method on the fixed point loads = loading(costs(loads))
bushes     each origin's acyclic network of routes, and the logit loading over it
passes     the forward and backward passes of Dial's algorithm, compiled by Numba
"""
