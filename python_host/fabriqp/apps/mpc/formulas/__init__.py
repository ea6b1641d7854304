"""Formulas and rules: from text to linear rows."""
