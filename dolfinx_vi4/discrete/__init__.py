"""Immutable descriptions of problems, their discretisations, and their solutions."""
