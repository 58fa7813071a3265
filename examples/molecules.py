"""Predicts whether a molecule slows the growth of lung cancer cells, by ridge regression.

`Fingerprint` turns each molecule into one vector without training. The baseline is GraphHD, as in
torchhd's example. `Graph` then stores whole molecules, and reads their bonds back.
"""

from collections.abc import Callable
from pathlib import Path

import _molecule_data
import _shared
import torch
from _molecule_data import Molecule, joined
from matplotlib.figure import Figure
from rich.progress import track
from torch import Tensor, nn

import torch_vsa as vsa

NO_ELEMENTS, GRAPHHD = "octonion, without elements", "GraphHD"
ENCODERS = [*_shared.LAYERS, NO_ELEMENTS, GRAPHHD]
PENALTIES = (0.03, 0.3, 3.0)
FOLDS = 10

Encode = Callable[[Tensor, Tensor, Tensor], Tensor]


def fingerprints(name: str, dim: int, elements: int, seed: int) -> Encode:
    vectors = vsa.Vocabulary(dim, [str(n) for n in range(elements)], seed=seed)
    layer = _shared.LAYERS["octonion" if name == NO_ELEMENTS else name](dim)
    fingerprint = vsa.encode.Fingerprint(layer, seed=seed)
    return lambda atoms, bonds, batch: fingerprint(
        vectors(atoms * (name != NO_ELEMENTS)), bonds, batch
    )


def graphhd(dim: int, most_atoms: int, seed: int) -> Encode:
    """Nunes et al., 2022: each atom gets the random vector of its rank by PageRank."""
    names = torch.randn(most_atoms, dim, generator=torch.Generator().manual_seed(seed)).sign()

    def encode(atoms: Tensor, bonds: Tensor, batch: Tensor) -> Tensor:
        source, target = bonds
        degrees, rank = source.bincount(minlength=len(atoms)), torch.ones(len(atoms))
        for _ in range(50):
            rank = torch.full_like(rank, 0.15).index_add(0, target, 0.85 * (rank / degrees)[source])
        place = torch.cat(
            [own.argsort().argsort() for own in rank.split(batch.bincount().tolist())]
        )
        source, target = bonds[:, source < target]
        products = names[place[source]] * names[place[target]]
        return torch.zeros(int(batch[-1]) + 1, dim).index_add(0, batch[source], products)

    return encode


def ridge_accuracy(vectors: Tensor, labels: Tensor, folds: list[Tensor]) -> Tensor:
    """The accuracy on each fold, with the penalty chosen by leave-one-out on the other folds.

    Ridge regression has a closed form for its residuals on any held-out rows, so one fit for each
    penalty serves all folds.
    """
    x = nn.functional.pad(nn.functional.normalize(vectors.double(), dim=-1), (0, 1), value=1)
    y, gram = (labels == labels[0]).double() * 2 - 1, x @ x.T
    losses, right = torch.zeros(2, len(PENALTIES), len(folds))
    for p, penalty in enumerate(PENALTIES):
        factor = torch.linalg.cholesky(gram + penalty * torch.eye(len(gram)))
        # I minus the hat matrix, which maps the labels to the fit's residuals.
        to_residuals = penalty * torch.cholesky_inverse(factor)
        errors = to_residuals @ y
        for f, fold in enumerate(folds):
            shift = torch.linalg.solve(to_residuals[fold][:, fold], to_residuals[fold])
            right[p, f] = ((shift @ y) * y[fold] < 1).double().mean()
            left_out = (errors - errors[fold] @ shift) / (
                to_residuals.diagonal() - (to_residuals[fold] * shift).sum(0)
            )
            losses[p, f] = left_out.index_fill(0, fold, 0).square().sum()
    return right.gather(0, losses.argmin(0, keepdim=True))[0]


def read_back(molecules: list[Molecule], count: int) -> None:
    graph = vsa.encode.Graph(vsa.OctonionBind(2048), 128)
    fitting = [each for each in molecules if len(each.atoms) <= 128 and each.bonds.shape[1] <= 150]
    largest = sorted(fitting, key=lambda each: each.bonds.shape[1])[-count:]
    found = graph.read(graph(*joined(largest)[1:])).value
    exact = sum(torch.equal(x, m.bonds.unique(dim=1)) for x, m in zip(found, largest, strict=True))
    print(
        f"Graph read {exact} of {len(largest)} molecules exactly from 2,048 numbers, with "
        f"{largest[0].bonds.shape[1]} to {largest[-1].bonds.shape[1]} directed edges."
    )


def plot(right: dict[str, list[Tensor]], dims: list[int]) -> Figure:
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    colours = _shared.COLOURS | {NO_ELEMENTS: "tab:orange", GRAPHHD: "tab:gray"}
    for name, shares in right.items():
        means = [100 * float(share.mean()) for share in shares]
        axes.plot(dims, means, ".--" if name == NO_ELEMENTS else ".-", c=colours[name], label=name)
    axes.set(xscale="log", xlabel="dim", ylabel="right, %")
    axes.set_xticks(dims, [f"{dim:,}" for dim in dims])
    axes.minorticks_off()
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a copy of NCI1.txt")
    parser.add_argument(
        "--url", default=_molecule_data.URL, help="the download, if there is no --data"
    )
    parser.add_argument("--encoders", nargs="+", choices=ENCODERS, default=ENCODERS)
    parser.add_argument("--dims", nargs="+", type=int, default=[256, 1024, 4096])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    file = args.data or _molecule_data.download(args.url, args.output / "NCI1.txt")
    molecules, dims = _molecule_data.load(file), [64, 256] if args.quick else args.dims
    order = torch.randperm(len(molecules), generator=torch.Generator().manual_seed(args.seed))
    molecules = [molecules[n] for n in order[: 300 if args.quick else None]]
    labels = torch.tensor([each.label for each in molecules])
    folds = list(torch.arange(len(molecules)).tensor_split(FOLDS))
    batches = [joined(molecules[n : n + 4]) for n in range(0, len(molecules), 4)]
    elements = 1 + max(int(each.atoms.max()) for each in molecules)
    most_atoms = max(len(each.atoms) for each in molecules)

    right: dict[str, list[Tensor]] = {name: [] for name in args.encoders}
    for name, dim in track([(name, dim) for name in right for dim in dims], "Encoding and fitting"):
        if name == GRAPHHD:
            encode = graphhd(dim, most_atoms, args.seed)
        else:
            encode = fingerprints(name, dim, elements, args.seed)
        vectors = torch.cat([encode(*batch) for batch in batches])
        right[name].append(ridge_accuracy(vectors, labels, folds))
    print(f"{len(molecules):,} molecules, mean accuracy ± standard deviation over {FOLDS} folds:")
    rows = [[name, *(f"{x.mean():.1%} ± {x.std():.1%}" for x in right[name])] for name in right]
    _shared.print_table(["encoder", *(f"dim {dim:,}" for dim in dims)], rows)
    read_back(molecules, 10 if args.quick else 200)
    _shared.save(plot(right, dims), args.output / "molecules.png")


if __name__ == "__main__":
    main()
