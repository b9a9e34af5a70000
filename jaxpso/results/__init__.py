"""What `run` returns: results, fronts and optima, with their printing and their plots."""
