"""Signals by name and over time, and warnings about them."""
