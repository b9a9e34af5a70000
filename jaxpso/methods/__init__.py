"""The local searches that run by name, and the other members of `auto`'s recipes."""
