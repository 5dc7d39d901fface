"""What a point is worth once it is found: its verification, bottlenecks and growth check."""
