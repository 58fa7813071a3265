import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.decode import _cleanup

each_metric = pytest.mark.parametrize("metric", ["dot", "cosine"])


@each_metric
def test_cleanup_in_chunks(metric, monkeypatch):
    monkeypatch.setattr(_cleanup, "_WORD_CHUNK", 7)
    monkeypatch.setattr(_cleanup, "_QUERY_CHUNK", 4)
    codebook, queries = torch.randn(30, 6) * torch.rand(30, 1), torch.randn(2, 5, 6)
    scores = queries @ codebook.T
    if metric == "cosine":
        scores = torch.cosine_similarity(queries.unsqueeze(-2), codebook, -1)
    cleanup = vsa.Cleanup(codebook, metric)
    assert torch.equal(cleanup(queries), scores.argmax(-1))
    assert_close(cleanup.topk(queries, 9), tuple(scores.topk(9)))
    assert cleanup(queries[:0]).shape == (0, 5)
    assert cleanup(queries[0, 0]).shape == ()


@pytest.mark.parametrize("chunk", [7, 100])
def test_ties_go_to_the_lowest_index(chunk, monkeypatch):
    monkeypatch.setattr(_cleanup, "_WORD_CHUNK", chunk)
    codebook, queries = torch.randint(2, (40, 3)).float(), torch.randint(-2, 3, (50, 3)).float()
    scores, cleanup = queries @ codebook.T, vsa.Cleanup(codebook)
    assert torch.equal(cleanup(queries), scores.argmax(-1))
    for k in (2, 9, 40):
        expected = scores.argsort(descending=True, stable=True)[:, :k]
        assert torch.equal(cleanup.topk(queries, k)[1], expected)


@each_metric
def test_nothing_is_minus_one(metric):
    queries = torch.tensor([[0, 1, 0], [torch.nan, 1, 0], [0, torch.inf, 0], [0.5, 0.4, 0.4]])
    assert vsa.Cleanup(torch.eye(3), metric)(queries).tolist() == [1, -1, -1, 0]
    strict = vsa.Cleanup(torch.eye(3), metric, threshold=1)
    assert strict(queries).tolist() == [1, -1, -1, -1]
    assert strict.topk(queries, 2)[1].tolist() == [[1, -1]] + [[-1, -1]] * 3
    with pytest.raises(ValueError, match="NaN"):
        vsa.Cleanup(torch.eye(3), threshold=torch.nan)


@pytest.mark.filterwarnings("ignore")
def test_a_recorded_graph_takes_any_batch():
    cleanup, queries = vsa.Cleanup(torch.randn(9, 4), threshold=1), torch.randn(2000, 4)
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    exported = torch.export.export(cleanup, (queries[:3],), dynamic_shapes=shapes).module()
    traced = [torch.jit.trace(cleanup, queries[:1])] if hasattr(torch.jit, "trace") else []
    for graph in (exported, *traced):
        assert torch.equal(graph(queries), cleanup(queries))


def test_torchhds_tensors_come_out_plain():
    words = pytest.importorskip("torchhd").random(5, 64, "HRR")
    cleanup = vsa.Cleanup(words)
    assert type(cleanup.codebook) is type(cleanup(words)) is torch.Tensor
    assert cleanup(words).tolist() == [0, 1, 2, 3, 4]


def test_the_first_of_equal_words_wins_across_groups():
    codebook, queries = torch.randint(3, (512, 4)).float(), torch.randint(-2, 3, (50, 4)).float()
    assert torch.equal(vsa.Cleanup(codebook)(queries), (queries @ codebook.T).argmax(-1))


@pytest.mark.parametrize(
    ("codebook", "error", "fix"),
    [
        (torch.ones(4), ValueError, r"pass codebook\[None\]"),
        (torch.ones(0, 4), ValueError, "at least one word"),
        (torch.ones(2, 3, 4), ValueError, "one word in each row"),
        ({"a": torch.ones(4)}, TypeError, r"torch\.stack\(list\(codebook\.values\(\)\)\)"),
    ],
)
def test_a_refused_codebook_is_told_the_fix(codebook, error, fix):
    with pytest.raises(error, match=fix):
        vsa.Cleanup(codebook)
