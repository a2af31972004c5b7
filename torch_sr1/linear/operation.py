"""An operation that has read a parameter, from the forward pass until its gradient has come."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.utils.hooks import RemovableHandle

from .design import Sparse
from .refusal import Refusal
from .spellings import Result, Site


class Operation:
    """Its hooks own it, so it and its arguments go when the graph does."""

    def __init__(self, position: int, rule: Callable[[Tensor], Result]) -> None:
        self.position = position
        self._rule: Callable[[Tensor], Result] | None = rule
        self._hooks: list[RemovableHandle] = []
        self._is_custom = not torch.is_grad_enabled()
        """Whether it is the forward pass of a custom autograd function."""
        self._is_multiplied = False
        self._scaled: tuple[Tensor, Tensor] | None = None
        """Data that the result was multiplied by, and the gradient of that product."""

    def hook(self, result: Tensor, on_gradient: Callable[[Tensor], None]) -> None:
        """On the graph's node, because `torch.save` warns of a hook on a tensor."""
        if result.grad_fn is not None:
            hook = partial(_pass_on, on_gradient, result.output_nr)
            self._hooks.append(result.grad_fn.register_prehook(hook))

    def on_product_with_data(self, data: Tensor, product: Tensor) -> None:
        def keep(gradient: Tensor) -> None:
            self._scaled = data, gradient

        self.hook(product, keep)

    def on_product(self, own: Tensor, other: Tensor) -> None:
        """`own` is the result, or a sum of it and other terms."""
        self._is_multiplied |= _reaches_a_leaf(other.grad_fn, avoiding=own.grad_fn)

    def site(self, gradient: Tensor) -> Result:
        if self._rule is None or gradient.layout != torch.strided or gradient.is_complex():
            return None
        site = self._rule(gradient)
        if not isinstance(site, Site):
            return site
        if self._is_multiplied:
            return Refusal.PRODUCT
        is_lookup = len(site.terms) == 1 and isinstance(site.terms[0][1], Sparse)
        return (is_lookup and self._with_values(self._rule, gradient)) or site._replace(
            is_custom=self._is_custom
        )

    def release(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._rule, self._hooks, self._scaled = None, [], None

    def _with_values(self, rule: Callable[[Tensor], Result], gradient: Tensor) -> Site | None:
        """slope[group] * x is one sparse term, if the lookup is used for nothing else."""
        if self._scaled is None:
            return None
        data, of_product = self._scaled
        is_plain = data.layout == torch.strided and of_product.numel() == gradient.numel()
        if not (is_plain and torch.equal((of_product * data).flatten(), gradient.flatten())):
            return None
        # Given the data in the gradient's place, the rule arranges it by rows too.
        data = data.to(gradient).expand_as(of_product)
        site, arranged = (rule(one.reshape(gradient.shape)) for one in (of_product, data))
        assert isinstance(site, Site) and isinstance(arranged, Site)
        (weights, term, factor), values = site.terms[0], arranged.slopes
        assert isinstance(term, Sparse)
        if len(values) not in (term.entries, term.rows) or (values != values[:, :1]).any():
            return None
        return Site(site.slopes, [(weights, term.scaled(values[:, 0]), factor)])


def _pass_on(
    on_gradient: Callable[[Tensor], None], index: int, gradients: Sequence[Tensor]
) -> None:
    if gradients[index] is not None:
        on_gradient(gradients[index])


def _reaches_a_leaf(start: Node | None, avoiding: Node | None) -> bool:
    """Whether some path from this node of the graph ends at a parameter. None is one itself."""
    if start is None:
        return True
    seen, waiting = {avoiding}, [start]
    while waiting:
        if (node := waiting.pop()) not in seen:
            if not node.next_functions:
                return True
            seen.add(node)
            waiting += [before for before, _ in node.next_functions if before is not None]
    return False
