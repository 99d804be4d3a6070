"""Errors, notices and warnings, which carry their kind, rows and options as data."""
