"""What serves Python functions: runs that ask the host for their values, and the calls made."""
