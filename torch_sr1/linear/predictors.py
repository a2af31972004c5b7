"""Which of a backward pass's terms are added up, as told by their slopes alone.

The terms of one sum have parallel slopes, and the factor between those is a term's sign or scale.
Any other term is more rows.
"""

import torch
from torch import Tensor

from .design import Constant, Part, Predictor
from .places import Places
from .spellings import Site

# Slopes are parallel if they differ by less than this many roundings of their size.
ROUNDINGS = 16
# A term is compared with only this many sums, so that many chunks do not cost their square.
RECENT = 4


def predictors_of(sites: list[Site], places: Places) -> list[Predictor]:
    """A bias that belongs to no other term is left out, since curve fits have those too."""
    predictors: list[Predictor] = []
    for slopes, terms, is_custom in sites:
        views = [places.view_of(weights) for weights, _, _ in terms]
        parts = [Part(view, *term[1:]) for view, term in zip(views, terms, strict=True) if view]
        for predictor in predictors[: -RECENT - 1 : -1] if parts else ():
            if factor := _factor_between(predictor.slopes, slopes):
                predictor.parts.extend(one._replace(factor=factor * one.factor) for one in parts)
                break
        else:
            if not all(isinstance(part.term, Constant) for part in parts):
                predictors.append(Predictor(parts, slopes, is_custom))
    return predictors


def _factor_between(first: Tensor, second: Tensor) -> float | None:
    if first.shape != second.shape:
        return None
    if first.data_ptr() == second.data_ptr() and first.stride() == second.stride():
        return 1.0  # Autograd hands the very same gradient to both sides of a sum.
    eps = max(torch.finfo(slopes.dtype).eps for slopes in (first, second))
    dtype = torch.promote_types(first.dtype, second.dtype)
    first, second = first.flatten().to(dtype), second.flatten().to(dtype)
    # One entry gives a factor such as -1 exactly, where two sums would round it.
    largest = first.abs().argmax(keepdim=True, dim=0)
    factor = second[largest] / first[largest]
    misfit = second.addcmul(first, factor, value=-1).abs_().max()
    limit = ROUNDINGS * eps * second[largest].abs()
    found, is_parallel = torch.cat([factor, (misfit <= limit).to(dtype)]).tolist()
    return float(found) if is_parallel else None
