"""Turning functions into compiled programs, and all that knows JAX's internals."""
