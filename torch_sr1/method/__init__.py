"""The iteration: direction, search, update, verdict. It knows vectors, not modules."""
