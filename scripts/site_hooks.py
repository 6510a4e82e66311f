"""For MkDocs: formulas become MathML, and notebooks pages, so that the site needs no network."""

import html
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
EXAMPLE = re.compile(r"\]\(\.\./(examples/\w+\.py)\)")


def on_files(files, config):
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        cells = nbformat.read(file.abs_src_path, as_version=4).cells
        page = "\n\n".join(part for cell in cells for part in _parts(cell))
        page += f"\n\n[Download this notebook]({file.name}.ipynb)"
        files.append(File.generated(config, file.src_uri.replace(".ipynb", ".md"), content=page))
    for path in Path(config.docs_dir).parent.glob("examples/*.py"):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    """In the checkout, links lead to the notebooks and the examples themselves."""
    markdown = re.sub(r"(\]\(notebooks/\w+)\.ipynb\)", r"\1.md)", markdown)
    return EXAMPLE.sub(r"](\1)", markdown)


def on_page_content(content, **_):
    def mathml(found):
        tag, display = found[1], "block" if found[1] == "div" else "inline"
        return (
            f'<{tag} class="arithmatex">{convert(html.unescape(found[2]), display=display)}</{tag}>'
        )

    return FORMULA.sub(mathml, content)


def _parts(cell):
    yield cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if "image/png" in data:
            source = f"data:image/png;base64,{data['image/png'].strip()}"
            yield f'<img alt="The figure that this code draws" src="{source}">'
        elif "text/html" in data:
            yield f'<div class="output">{data["text/html"]}</div>'
        else:
            yield f"```text\n{(data.get('text/plain') or output.text).rstrip()}\n```"
