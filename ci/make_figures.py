"""Write the images and printed outputs of pages and notebooks: python ci/make_figures.py [FILE ...]

The notebooks need the real records in the folder XMFACTOR_TEST_DATA, and maps get coastlines only
where cartopy has them on disk, as docs/plots.md explains.
"""

import base64
import contextlib
import io
import json
import os
import sys
import tempfile
from pathlib import Path

import manual_pages as manual
from matplotlib.figure import Figure
from PIL import Image


def small_png(figure: Figure) -> bytes:
    """The figure in 256 colours, which makes the file much smaller."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, dpi=110, bbox_inches="tight")
    image = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    # The corner's colour is the background, which must stay pure white.
    palette, corner = image.getpalette(), 3 * image.getpixel((0, 0))
    image.putpalette([*palette[:corner], 255, 255, 255, *palette[corner + 3 :]])
    image.save(small, "png", optimize=True)
    return small.getvalue()


def refresh_page(page: Path) -> None:
    examples, outputs = manual.examples(page), []
    if not any(each["image"] or each["output"] is not None for each in examples):
        return
    results = manual.run([each["code"] for each in examples], {})
    for example, (printed, figures) in zip(examples, results, strict=True):
        if example["output"] is not None:
            outputs.append((example.span("output"), printed))
        if example["image"]:
            (figure,) = figures
            (page.parent / example["image"]).write_bytes(small_png(figure))
    text = page.read_text(encoding="utf-8")
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


def refresh_notebook(path: Path, data: Path) -> None:
    """A cell whose metadata names an ``image`` also has its figure written to that file."""
    notebook = manual.read_notebook(path)
    manual.link_data(notebook, data, Path.cwd())
    cells = manual.code_cells(notebook)
    results = manual.run(map(manual.source_of, cells), {})
    for count, (cell, (printed, figures)) in enumerate(zip(cells, results, strict=True), 1):
        stream = {"output_type": "stream", "name": "stdout", "text": printed.splitlines(True)}
        cell.update(execution_count=count, outputs=[stream] if printed else [])
        for png in map(small_png, figures):
            shown = {"image/png": base64.b64encode(png).decode()}
            cell["outputs"].append({"output_type": "display_data", "data": shown, "metadata": {}})
            if "image" in cell["metadata"]:
                (manual.ROOT / cell["metadata"]["image"]).write_bytes(png)
    text = json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False)
    path.write_text(f"{text}\n", encoding="utf-8")


def main() -> None:
    paths = [Path(name).resolve() for name in sys.argv[1:]] or manual.PAGES + manual.NOTEBOOKS
    if not os.environ.get("XMFACTOR_TEST_DATA") and set(paths) & set(manual.NOTEBOOKS):
        sys.exit("The notebooks need real records: set XMFACTOR_TEST_DATA, or name only pages.")
    data = Path(os.environ.get("XMFACTOR_TEST_DATA", "")).resolve()
    os.environ.setdefault("CARTOPY_DATA_DIR", str(data / "cartopy"))
    for path in paths:
        print(manual.name_of(path))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if path.suffix == ".ipynb":
                refresh_notebook(path, data)
            else:
                refresh_page(path)


if __name__ == "__main__":
    main()
