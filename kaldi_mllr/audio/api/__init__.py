"""The Python classes for recordings."""
