"""The controller: its cost, its constraints, and the MIQP that it solves at each step."""
