"""What the greedy step costs, as measured on the 2 GHz Xeon on which the host's counted work was timed."""

#: What a node costs besides its steps, in steps: its copy, its choice of a row and its proof.
NODE_STEPS = 12


def step_seconds(rows: int) -> float:
    return 1.5e-8 + 4e-10 * rows
