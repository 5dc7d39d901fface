"""A separable lower level by the paper's algorithm: Evans with gradient projection, in Numba."""
