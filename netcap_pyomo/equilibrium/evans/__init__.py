"""Solve a separable lower level with shortest-path routes by Evans's algorithm, in Numba.

solver                      the main loop
generation, pricing         column generation, and its kernel
labelling                   warm-started shortest paths
projection, fits            route choice by gradient projection, on local fits of the costs
joint_shift                 a Newton step on all pairs' routes, where that is slow
distribution                destination choice, by Evans's partial linearisation
path_loading, path_trees    the linearised loading, for sensitivities
"""
