"""Word-piece and sentence embeddings from a sentence-transformers model, fetched by name."""

import sys
from pathlib import Path

import torch
from rich.progress import track
from safetensors import safe_open
from torch import Tensor

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MISSING_EXTRA = "This example needs the text extra: pip install '.[text]'"

# The rows of the embedding table before this one are special tokens or single characters.
FIRST_WORD = 1996


def model_file(model: str, name: str) -> str:
    """``model`` is a name on the Hugging Face Hub, or a directory."""
    if Path(model).is_dir():
        return str(Path(model) / name)
    try:
        from huggingface_hub import hf_hub_download
    except ImportError:
        sys.exit(MISSING_EXTRA)
    try:
        return hf_hub_download(model, name)
    except Exception as error:  # Network errors come from several libraries.
        sys.exit(
            f"Cannot fetch {name} of {model}: {error}\nPass --model DIRECTORY for a local copy."
        )


def word_embeddings(model: str) -> Tensor:
    with safe_open(model_file(model, "model.safetensors"), framework="pt") as file:
        return file.get_tensor("embeddings.word_embeddings.weight")


@torch.no_grad()
def sentence_embeddings(model: str, sentences: list[str]) -> Tensor:
    """The last layer's mean over each sentence's tokens, at unit length, as in MODEL's own use."""
    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError:
        sys.exit("Embedding whole sentences needs transformers: pip install '.[benchmarks]'")
    try:
        tokenizer, network = AutoTokenizer.from_pretrained(model), AutoModel.from_pretrained(model)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot load {model}: {error}\nPass --model DIRECTORY for a local copy.")
    sums = []
    for start in track(range(0, len(sentences), 16), "Embedding"):
        batch = sentences[start : start + 16]
        tokens = tokenizer(batch, padding=True, truncation=True, return_tensors="pt")
        states = network(**tokens).last_hidden_state
        sums.append((states * tokens.attention_mask.unsqueeze(-1)).sum(1))
    return torch.nn.functional.normalize(torch.cat(sums))
