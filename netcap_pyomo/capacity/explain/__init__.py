"""Explain an optimum: its bottlenecks, the gains from enlarging them, and the way up to it."""
