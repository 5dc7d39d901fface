"""Solve the lower level as the general convex program that the Pyomo model states.

IPOPT with column generation finds a rough equilibrium, and Newton's method on the
Karush-Kuhn-Tucker (KKT) conditions refines it. The same conditions give the sensitivities.

    compiled, point            the compiled model, and its values at one iterate
    solver                     the main loop, for shortest-path (user-equilibrium) routes
    restricted, pricing        the master problem and the pricing step of column generation
    newton, condensed_kkt      a Newton step, on a small dense form of the KKT system
    sensitivity                Jacobians from that form
    logit_solver, full_kkt     the same for logit routes, on the whole sparse KKT system
    diagnosis                  why a model could not be solved
"""
