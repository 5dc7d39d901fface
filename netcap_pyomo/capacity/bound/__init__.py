"""Upper bounds on the capacity."""
