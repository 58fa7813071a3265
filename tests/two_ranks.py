"""Run by test_model_stacks.py: every module under DistributedDataParallel, on two ranks."""

import sys

import numpy as np
import pytest
import torch
from stack_cases import DIM, everything, noise, outputs
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.sklearn import CentroidClassifier


class Model(nn.Module):
    def __init__(self, rank):
        super().__init__()
        self.ours = everything(rank)

    def forward(self):
        return sum(parameter.sum() for parameter in self.parameters())


def run(rank, path):
    distributed.init_process_group("gloo", f"file://{path}", rank=rank, world_size=2)
    torch.manual_seed(rank)
    model = Model(rank)
    wrapper, ours = DistributedDataParallel(model), model.ours
    wrapper().backward()
    torch.manual_seed(0)
    assert_close(outputs(ours), outputs(everything(0)))

    words, name = ours["Vocabulary"], ["short", "much longer"][rank]
    words.add([name, "both"][: 1 + rank])
    with pytest.raises(RuntimeError, match="before you wrap"):
        ours["VocabularyTrained"].add(name)
    centroids, x = ours["Centroids"], noise(3, 2, 5, DIM)
    with pytest.raises(RuntimeError, match="before you wrap"):
        centroids.add(x[0, 0], "new")
    centroids.reset_parameters()
    for step in range(3):
        centroids.add(x[step, rank], ["x", "x", "y", "y", "yz"[rank]])
        wrapper().backward()
        if step:
            centroids.merge_ranks()
    assert torch.equal(words[name], vsa.Vocabulary(DIM, [name])[name])
    assert centroids.counts.tolist() == [12, 15, 3]
    assert_close(centroids.means[0], x[:, :, :2].mean((0, 1, 2)))
    assert_close(centroids.means[2], x[:, 1, 4].mean(0))

    apart = vsa.Centroids(2, [])
    apart.add(torch.eye(2) * (1 + rank), [["a", "b"], ["c", "a"]][rank])
    apart.merge_ranks()
    assert (apart.labels, apart.means.tolist()) == (("a", "b", "c"), [[0.5, 1], [0, 1], [2, 0]])
    merge_labels_in_other_orders(rank)
    merge_estimators(rank)
    distributed.destroy_process_group()


def merge_labels_in_other_orders(rank):
    for calls in range(2):
        model, x = Model(0), torch.eye(2).roll(rank, 0)
        model.centroids = centroids = vsa.Centroids(2, [])
        centroids.add(x, ["ab"[rank], "ba"[rank]], weights=[0.5, 0.5])
        wrapper = DistributedDataParallel(model)
        for _ in range(calls):
            wrapper().backward()
        centroids.add(torch.eye(2)[0], "a", weights=2)
        centroids.merge_ranks()
        assert (centroids.labels, centroids.counts.tolist()) == (("a", "b"), [5, 1])
        assert_close(centroids.means, torch.eye(2))
        assert centroids.state_dict()["_mean_weights"].tolist() == [1.25, 0.5]
    with pytest.raises(ValueError, match="classes=2 against dim=2, classes=3"):
        vsa.Centroids(2, 2 + rank).merge_ranks()


def merge_estimators(rank):
    x, labels, model = (
        noise(2, 3, 4, 2).numpy(),
        np.array(list("ccccbbccaabc")),
        CentroidClassifier(),
    )
    for rows, own in zip(x[rank], labels.reshape(3, 4), strict=True):
        model.partial_fit(rows, own)
    model.centroids_.merge_ranks()
    whole = CentroidClassifier().fit(x.reshape(-1, 2), np.tile(labels, 2))
    assert_close(model.centroids_.state_dict(), whole.centroids_.state_dict())
    with pytest.raises(ValueError, match="the same classes="):
        model.fit(np.eye(2), ["a", "bc"[rank]]).centroids_.merge_ranks()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(run, (sys.argv[1],), 2, start_method="fork")
