"""Where a job runs and how it is compiled: its devices, its mode, its blocks and its programs."""
