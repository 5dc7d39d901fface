"""Checks of a search's answer that do not rely on the method that found it."""
