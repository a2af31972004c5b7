"""When a run calls for the check, and how it ends."""
