"""The single-level form (MPEC), solved by relaxation over generated paths."""
