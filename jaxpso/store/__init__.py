"""The files of results, checkpoints and searches, and what identifies their runs."""
