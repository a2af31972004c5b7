"""Logistic regression with the rows split, unequally, over several ranks.

    torchrun --standalone --nproc-per-node 2 examples/distributed.py

It runs on CPUs. For GPUs, use the "nccl" backend and move model and rows to each rank's own.
"""

import os
import sys

import torch
import torch.distributed as dist
from torch import nn

from torch_sr1 import SR1CS

ROWS, FEATURES = 3000, 20


def main() -> None:
    if "RANK" not in os.environ:
        sys.exit(
            "start this with: torchrun --standalone --nproc-per-node 2 examples/distributed.py"
        )
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()

    torch.manual_seed(0)  # Every rank must start from the same weights.
    model = nn.Linear(FEATURES, 1, dtype=torch.float64)
    features = torch.randn(ROWS, FEATURES, dtype=torch.float64)
    labels = (features.sum(1) + 3 * torch.randn(ROWS) > 0).double()
    shard = slice(ROWS * rank**2 // ranks**2, ROWS * (rank + 1) ** 2 // ranks**2)
    features, labels = features[shard], labels[shard]

    optimizer = SR1CS(model.parameters(), process_group=dist.group.WORLD)

    def closure():
        optimizer.zero_grad()
        logits = model(features).squeeze(1)
        total = nn.functional.binary_cross_entropy_with_logits(logits, labels, reduction="sum")
        # The optimizer averages over ranks. This weight makes that the mean over all rows.
        loss = total * ranks / ROWS
        loss.backward()
        return loss

    report = optimizer.solve(closure)
    if rank == 0:
        print(report)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
