"""The elastic net of a CP model of several arrays that share their first factor."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tensorreg.objectives.parafac import FactorPenalty


@dataclass(frozen=True)
class CoupledPenalty(FactorPenalty):
    """The stack holds the shared scores, and then the loadings of one array after another."""

    orders: tuple[int, ...] = ()  # how many factors each array has to itself

    def balance(self, stack: Tensor) -> Tensor:
        """Move scale between the scores and the loadings, so that the arrays stay and the penalty falls.

        At the optimum, the slope l1 + 2·l2 is the same in all modes of an array, and that of the scores is
        the sum over the arrays. One Newton step on the logarithms aims for that.
        """
        if self.alpha:
            l1, l2 = self.shares(stack)
        else:
            l2 = self._modes @ stack.flatten(1).square()
            l1 = torch.zeros_like(l2)
        slope = l1 + 2 * l2
        reach = (slope / (slope + 2 * l2)).nan_to_num(1.0)
        level = slope.log()
        reaches = reach[1:].split(self.orders)
        levels = level[1:].split(self.orders)
        array_reach = torch.stack([part.sum(0) for part in reaches])
        array_level = torch.stack([(part * own).sum(0) for part, own in zip(reaches, levels)]) / array_reach
        stiffness = 1 / reach[0] + (array_level.softmax(0) / array_reach).sum(0)
        shift = (array_level.logsumexp(0) - level[0]) / stiffness
        targets = array_level - shift / array_reach
        logs = [part * (target - own) for part, target, own in zip(reaches, targets, levels)]
        scale = torch.cat([shift[None], *logs]).exp()
        scale = torch.where(((l1 + l2 * scale) * scale - l1 - l2).nansum(0) > 0, 1, scale)
        # Without a penalty, an array keeps the other loadings of a component that it has lost, to regain it.
        is_alive = torch.cat(
            [(own > -torch.inf).expand(order, -1) for own, order in zip(array_level, self.orders)]
        )
        scale[1:] = torch.where(is_alive, scale[1:], float(not self.alpha))
        scale = torch.where(shift.isfinite(), scale, 0)
        return stack * (self._modes.T @ scale).view(stack.shape)
