"""H, how it takes in a step, and the direction that it gives."""
