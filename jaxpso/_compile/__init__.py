"""Tracing functions, telling them apart by what they trace to, and keeping them compiled."""
