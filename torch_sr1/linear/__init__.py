"""A better H for a linear model, from what its rows show. Start at `schedule.py`."""
