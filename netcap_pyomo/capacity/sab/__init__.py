"""The sensitivity analysis-based algorithm (SAB): steps from a linear program on the Jacobians."""
