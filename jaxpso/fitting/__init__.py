"""`least_squares`, with its uncertainties."""
