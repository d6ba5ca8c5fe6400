"""Seeded searches for a wrong number."""
