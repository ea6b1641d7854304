"""What the greedy step costs, in the same reckoned seconds as the host's counted work."""

#: What a node costs besides its steps, in steps: its copy, its choice of a row and its proof.
NODE_STEPS = 12


def step_seconds(rows: int) -> float:
    return 1.5e-8 + 4e-10 * rows
