"""Redraw the tutorial's pictures by running its snippets, and rewrite the notebook from its lessons."""

import contextlib
import json
import re
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
NOTEBOOK = FOLDER.parents[1] / "examples" / "tutorial.ipynb"
LESSONS = sorted(FOLDER.glob("[0-9]*.md"), key=lambda lesson: int(lesson.name.partition("-")[0]))
SNIPPET = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def draw() -> None:
    import matplotlib
    from PIL import Image

    matplotlib.use("Agg")
    with contextlib.chdir(FOLDER), matplotlib.rc_context({"savefig.dpi": 90}):
        for lesson in LESSONS:
            exec("\n".join(SNIPPET.findall(lesson.read_text(encoding="utf-8"))), {})
    for picture in FOLDER.glob("*.png"):
        Image.open(picture).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(picture, optimize=True)


def notebook() -> dict:
    """The lessons as cells. A notebook shows its figures by itself, so nothing is saved or linked."""
    cells: list[dict] = []
    for lesson in LESSONS:
        for position, text in enumerate(SNIPPET.split(lesson.read_text(encoding="utf-8"))):
            if position % 2:
                cell = {"cell_type": "code", "execution_count": None, "outputs": []}
                text = re.sub(r"^figure\.savefig.*\n|\.savefig\(.*\)", "", text, flags=re.MULTILINE).strip()
                # Without the semicolon a last line would print its value, or show its figure twice.
                text += ";" * bool(re.search(r"(plot\w*|legend|\.set)\(.*\)\Z", text))
            else:
                cell = {"cell_type": "markdown"}
                text = re.sub(r"^(!\[|Next: ).*\n", "", text, flags=re.MULTILINE).strip()
            if text:
                cells.append({**cell, "id": f"cell-{len(cells)}", "metadata": {}, "source": text.splitlines(True)})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    draw()
    NOTEBOOK.write_text(json.dumps(notebook(), indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
