"""Cutting planes at the root: rows that no integral point violates, but the relaxation's solution does."""
