"""Ratings with error bars from pairwise comparisons, by Bradley and Terry's model.

The matches are generated, so the true ratings are known. SR1CS sees the difference of two ratings
as a linear model, although the closure has no matrix.
"""

import torch
from common.cli import add_device_and_dtype, count, parser_for
from common.race import panels, save, table
from torch.nn.functional import softplus

from torch_sr1 import SR1CS


def main() -> None:
    parser = parser_for(__doc__, "ratings.png")
    parser.add_argument("--players", type=count, default=100, help="default: %(default)s")
    parser.add_argument("--matches", type=count, default=5000, help="default: %(default)s")
    add_device_and_dtype(parser)
    args = parser.parse_args()

    torch.manual_seed(0)
    truth, activity = torch.randn(args.players), torch.randn(args.players).exp()
    one, other = torch.multinomial(activity, 2 * args.matches, replacement=True).view(2, -1)
    has_won = torch.rand(args.matches) < (truth[one] - truth[other]).sigmoid()
    winner, loser = (a.where(has_won, b).to(args.device) for a, b in ((one, other), (other, one)))
    rating = torch.zeros(args.players, device=args.device, dtype=args.dtype, requires_grad=True)

    def closure():
        # A standard normal prior fixes the ratings' origin, and keeps an unbeaten player's finite.
        loss = softplus(rating[loser] - rating[winner]).sum() + rating.square().sum() / 2
        loss.backward()
        return loss

    optimizer = SR1CS([rating])
    print(optimizer.solve(closure))
    found, errors = rating.detach().cpu(), optimizer.covariance(closure).diagonal().sqrt().cpu()
    rows = [
        [int(player), f"{found[player]:.2f}", f"{errors[player]:.2f}", f"{truth[player]:.2f}"]
        for player in found.argsort(descending=True)[:5]
    ]
    print(table(["player", "rating", "standard error", "true rating"], rows))
    print(
        f"within two errors of the truth: {((found - truth).abs() < 2 * errors).float().mean():.0%}"
    )

    figure, (panel,) = panels(1)
    panel.errorbar(truth, found, 2 * errors, fmt=".", elinewidth=0.5)
    panel.axline((0, 0), slope=1, color="black", linewidth=0.5)
    panel.set(xlabel="true rating", ylabel="fitted rating, with two errors")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
