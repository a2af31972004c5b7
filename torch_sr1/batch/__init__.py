"""Many small problems at once: the default method, with every branch as a `torch.where`."""
