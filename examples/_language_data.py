"""Rahimi, Kanerva and Rabaey's texts in 21 European languages (ISLPED 2016)."""

import argparse
import re
import string
import sys
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import torch

URL = (
    "https://github.com/abbas-rahimi/HDC-Language-Recognition/archive/"
    "b3be34dd7caa2dc0c13be60447e74956e64cfd33.zip"
)
# Test files are named with the two-letter code, and training files with the three-letter one.
LANGUAGES = {
    "bg": "bul", "cs": "ces", "da": "dan", "de": "deu", "el": "ell", "en": "eng", "es": "spa",
    "et": "est", "fi": "fin", "fr": "fra", "hu": "hun", "it": "ita", "lt": "lit", "lv": "lav",
    "nl": "nld", "pl": "pol", "pt": "por", "ro": "ron", "sk": "slk", "sl": "slv", "sv": "swe",
}  # fmt: skip

ALPHABET = " " + string.ascii_lowercase  # All that `load` keeps.
Sentences = list[list[str]]  # One list for each language.


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, help="a folder or zip archive of the repository")
    parser.add_argument("--url", default=URL, help="the download, if there is no --data")


def source(args: argparse.Namespace) -> Path:
    return args.data or download(args.url, args.output / "languages.zip")


def download(url: str, archive: Path) -> Path:
    if archive.exists():
        return archive
    archive.parent.mkdir(parents=True, exist_ok=True)
    partial = archive.with_suffix(".partial")
    try:
        torch.hub.download_url_to_file(url, str(partial))
        zipfile.ZipFile(partial).close()
        return partial.replace(archive)
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        sys.exit(f"Could not download {url}: {error}. Pass a copy of the repository with --data.")
    finally:
        partial.unlink(missing_ok=True)


def load(source: Path) -> tuple[Sentences, Sentences]:
    """Training and test sentences, from the repository's folder or its zip archive."""
    if zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            return _by_language(source, archive.namelist(), archive.read)
    files = [file.as_posix() for file in source.glob("t*_texts/*.txt")]
    return _by_language(source, files, lambda file: Path(file).read_bytes())


def _by_language(
    source: Path, files: Iterable[str], read: Callable[[str], bytes]
) -> tuple[Sentences, Sentences]:
    found: dict[str, list[str]] = {code: [] for pair in LANGUAGES.items() for code in pair}
    for file in sorted(files):
        match = re.search(r"training_texts/(\w{3})\.txt$|testing_texts/(\w\w)_\d+_p\.txt$", file)
        if match and (code := match[1] or match[2]) in found:
            text = read(file).decode("latin-1").lower()
            lines = text.split("\n") if match[1] else [text]
            sentences = (" ".join(re.findall("[a-z]+", line)) for line in lines)
            found[code] += [sentence for sentence in sentences if sentence or match[2]]
    if missing := [code for code, sentences in found.items() if not sentences]:
        sys.exit(
            f"{source} has no texts for {missing[0]!r}. --data takes the folder that holds "
            "training_texts and testing_texts, or the repository's zip archive."
        )
    return [found[code] for code in LANGUAGES.values()], [found[code] for code in LANGUAGES]
