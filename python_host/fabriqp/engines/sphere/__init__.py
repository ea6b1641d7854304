"""Enumeration as a searcher of subtrees: the problem that it is given, and the jobs that run it."""
