"""The bilevel problem, and the searches for its capacity."""
