"""Searchers for variables that binaries switch off. See docs/switches.md."""
