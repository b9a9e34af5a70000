"""Differentiating through `run`, at the point that it found and without unrolling its loop."""
