"""Explain an optimum: its bottlenecks, their marginal gains, and whether lower demands fit too."""
