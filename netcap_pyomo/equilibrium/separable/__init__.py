"""What the two solvers of a separable model, `evans` and `dial`, have in common.

A model is separable if each term of its objective holds one load or one choice, and it has no
constraints but the balances.

    choice         the logit model of destinations and modes, at given travel costs
    loading        the interface to a route choice, and the sorted arrays that its kernels take
    sensitivity    the Jacobians of an equilibrium, by preconditioned conjugate gradients
"""
