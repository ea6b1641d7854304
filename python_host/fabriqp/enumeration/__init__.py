"""Relax once, then enumerate: the search for problems whose variables are all whole. See docs/enumeration.md.

`shift`, `order` and `certificate` split a box's cost into a constant, squares and fees, and prove the split.
`tables` and `levels` search that sum on the vector unit, and `boxes` decides when to split a box instead.
"""
