"""Many small problems at once: the default update and the same verdicts, with a plainer search.

Every branch of the method is a `torch.where` over the problems.
"""
