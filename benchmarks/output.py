"""What a suite returns: Markdown tables and one figure."""

from matplotlib.figure import Figure

from examples.common.race import Trace

Result = tuple[list[str], Figure]


def evaluations_to_target(trace: Trace) -> str:
    if trace.reached:
        return str(trace.evaluations)
    return f"{'unfinished' if trace.out_of_budget else 'gave up'} at {trace.evaluations}"
