"""Closed-loop experiments, and the files that describe them."""
