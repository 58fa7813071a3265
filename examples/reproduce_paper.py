"""Redraws figures 2 to 9 of Hiratani and Sompolinsky (arXiv:2204.07186), and checks their claims.

Exits with status 1 if one of our values is outside its tolerance of the paper's.
"""

import sys

import _shared
import torch
from paper import dictionary, errors, optimisation
from paper.claims import Plan
from rich.progress import track

FIGURES = {
    2: optimisation.figure_2,
    3: optimisation.figure_3,
    4: errors.figure_4,
    5: optimisation.figure_5,
    6: optimisation.figure_6,
    7: errors.figure_7,
    8: dictionary.figure_8,
    9: errors.figure_9,
}


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--figure", type=int, nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument(
        "--method",
        choices=["fast", "exact"],
        default="fast",
        help="the solver for figures 2, 3, 5 and 6; exact is the paper's Algorithm 1, and slower",
    )
    args = parser.parse_args()
    rows, missed = [], 0
    for number in track(args.figure, "Drawing"):
        torch.manual_seed(number)
        figure, claims = FIGURES[number](Plan(args.quick, args.method))
        _shared.save(figure, args.output / f"figure_{number}.png")
        for claim in claims:
            verdict = "ok" if claim.holds else "MISMATCH"
            rows.append([number, claim.text, *map(float, claim[1:]), verdict])
            missed += not claim.holds
    _shared.print_table(["figure", "claim", "paper", "ours", "tolerance", ""], rows)
    if missed:
        sys.exit(f"{missed} of {len(rows)} claims do not hold.")


if __name__ == "__main__":
    main()
