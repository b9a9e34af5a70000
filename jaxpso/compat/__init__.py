"""Entry points in the style of SciPy."""
