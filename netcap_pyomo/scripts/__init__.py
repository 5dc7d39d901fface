"""Loads and runs users' Python files, such as model files. It knows nothing of traffic."""
