"""MkDocs hooks: the notebooks as the gallery, the changelog as a page, and formulas as MathML."""

import base64
import html
import re
from pathlib import Path
from typing import Any

import manual_pages as manual
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def _gallery_files(path: Path, config: MkDocsConfig) -> list[File]:
    """A notebook as a page with its stored outputs, the page's images, and the notebook itself."""
    blocks, files = [], [File.generated(config, f"gallery/{path.name}", abs_src_path=str(path))]
    for cell in manual.read_notebook(path)["cells"]:
        source = manual.source_of(cell)
        if cell["cell_type"] == "markdown":
            blocks.append(source.replace("](../docs/", "](../").replace(".ipynb)", ".md)"))
            continue
        blocks.append(f"```python\n{source}\n```")
        if printed := manual.printed_by(cell):
            blocks.append(f"```text\n{printed}```")
        for image in manual.images_of(cell):
            name = f"{path.stem}-{len(files)}.png"
            files.append(File.generated(config, f"gallery/{name}", content=base64.b64decode(image)))
            blocks.append(f"![The figure that the code above draws]({name})")
    blocks.append(f"[Download this notebook]({path.name}){{ download }}")
    return [*files, File.generated(config, f"gallery/{path.stem}.md", content="\n\n".join(blocks))]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in manual.NOTEBOOKS:
        for file in _gallery_files(path, config):
            files.append(file)
    changelog = str(manual.ROOT / "CHANGELOG.md")
    files.append(File.generated(config, "changelog.md", abs_src_path=changelog))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Pages link to the notebooks in examples/, so that the links also work in the repository."""
    return re.sub(r"]\((?:\.\./)?examples/([\w-]+)\.ipynb", r"](gallery/\1.md", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the site loads no script or font for formulas."""

    def typeset(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return _FORMULA.sub(typeset, content)
