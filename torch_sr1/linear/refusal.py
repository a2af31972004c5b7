"""Which form of preconditioner a run has used, or why it has used none."""

from enum import Enum


class Form(Enum):
    """A checkpoint holds the values, and a report prints them."""

    WHOLE = "whole blocks"
    BASIS = "one basis for all outputs"
    DIAGONAL = "a diagonal"
    UNRECORDED = "blocks or their diagonal"
    """A checkpoint of format 7 does not say which."""


class Refusal(Enum):
    """A checkpoint holds the values. Ranks that differ all take the last one in this order."""

    TOO_EARLY = "too early"
    NEARLY_DONE = "nearly done"
    PAPER = "paper"
    MAX_EVAL = "max_eval"
    NO_ROOM = "no room"
    TOO_DEAR = "too dear"
    NO_CURVATURE = "no curvature"
    ROWS_INTERACT = "rows interact"
    ROWS_CHANGE = "rows change"
    PENALTY = "penalty"
    OTHER_PARAMETERS = "other parameters"
    OVERLAP = "overlap"
    RANKS_DIFFER = "ranks differ"
    NO_TERM = "no term"
    PRODUCT = "product"
    COMPLEX = "complex"
    MOVES_PARAMETERS = "moves parameters"
    CHANGED_BY_WATCHING = "changed by watching"
    OUT_OF_MEMORY = "out of memory"

    @property
    def reason(self) -> str:
        return _REASONS[self]

    @property
    def may_pass(self) -> bool:
        """Whether a later pair of calls on the same objective may give another answer."""
        return self in (
            Refusal.NO_CURVATURE,
            Refusal.ROWS_INTERACT,
            Refusal.MAX_EVAL,
        )


_REASONS = {
    Refusal.TOO_EARLY: "The run has taken too few steps for one to pay.",
    Refusal.NEARLY_DONE: "The calls are so cheap that one would cost more time than it saves.",
    Refusal.PAPER: (
        "The paper's iterates are kept: with unit steps, M=0, local_norm='hessian', a vector or a "
        "matrix as L, and while the theorem may apply."
    ),
    Refusal.MAX_EVAL: "max_eval leaves no calls for watching the closure. Raise it to 4 or more.",
    Refusal.NO_ROOM: (
        "H has no room for one. Raise history_size to 8 or more, and with bounds or l1, raise "
        "history_size and max_memory until the dense H fits."
    ),
    Refusal.TOO_DEAR: (
        "With bounds or l1 on this many parameters, it would cost more time than its saved calls."
    ),
    Refusal.NO_CURVATURE: (
        "No row has shown any curvature, as when all scores are saturated. Start from zero weights."
    ),
    Refusal.ROWS_INTERACT: (
        "The rows' slopes do not follow their own scores. The loss ties rows together or is far "
        "from convex, or the rows are shuffled. Keep them in one order."
    ),
    Refusal.ROWS_CHANGE: (
        "The rows or their chunks differ from call to call. Use the same ones, in one order."
    ),
    Refusal.PENALTY: (
        "The rows and a penalty on each weight alone do not add up to the gradient. Write a "
        "penalty that ties weights together as a product, such as (D @ w).square().sum()."
    ),
    Refusal.OTHER_PARAMETERS: (
        "Too many parameters lie outside the linear model. Freeze those that need no training."
    ),
    Refusal.OVERLAP: (
        "Two terms read parts of a parameter that overlap. Give them the same part, or separate "
        "parameters."
    ),
    Refusal.RANKS_DIFFER: "The ranks' closures have different terms. Use one model on all ranks.",
    Refusal.NO_TERM: (
        "No product or lookup was seen to read the parameters. If the model is linear, use its "
        "weights as they are, without a cast, a copy or a transform, and outside vmap and "
        "TorchScript."
    ),
    Refusal.PRODUCT: "The model is not linear: it multiplies parameters, as a network does.",
    Refusal.COMPLEX: "The parameters are complex.",
    Refusal.MOVES_PARAMETERS: "The closure changes the parameters. Use bounds in place of a clamp.",
    Refusal.CHANGED_BY_WATCHING: (
        "The closure failed or gave another loss when it was watched. If it is random, as under "
        "dropout, make it deterministic."
    ),
    Refusal.OUT_OF_MEMORY: (
        "There was too little memory to build one. Free some, or call backward() on smaller chunks."
    ),
}
