"""The five papers' protocols, and their published figures."""
