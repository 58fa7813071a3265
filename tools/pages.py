"""An MkDocs hook that builds the front page from the README, and the reference from docstrings."""

from typing import Any

import public
from mkdocs.structure.files import File, Files


def on_config(config: Any) -> None:
    pages = [{"torch_vsa" + space: _path(space)} for space in public.SPACES]
    config.nav.append({"Reference": pages})


def on_files(files: Files, config: Any) -> None:
    readme = (public.ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    pages = {_path(space): _reference(space) for space in public.SPACES}
    pages["index.md"] = readme.replace("](LICENSE)", "](licence.txt)")
    pages["licence.txt"] = (public.ROOT / "LICENSE").read_text(encoding="utf-8")
    pages["wide.css"] = ".md-grid { max-width: 76rem; }"  # Fits 100 columns of code.
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))


def _path(space: str) -> str:
    return f"reference/torch_vsa{space}.md"


def _reference(space: str) -> str:
    lines = [f"# torch_vsa{space}"]
    for name, value in public.names_in(space).items():
        methods = list(public.methods_of(value)) or "false"
        lines += ["", f"::: {name}", "    options:"]
        lines += [f"      {option}: {methods}" for option in ("members", "inherited_members")]
    return "\n".join(lines)
