"""What answers a request for values: JAX functions, Python functions and their workers."""
