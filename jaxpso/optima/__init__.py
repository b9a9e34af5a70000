"""`find_optima`, which searches for the distinct local optima of a problem."""
