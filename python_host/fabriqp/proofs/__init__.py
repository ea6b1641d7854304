"""Decide what is proven. The node solver only proposes multipliers, which are checked here."""
