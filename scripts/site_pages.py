"""MkDocs hooks that add the pages outside docs/: the top-level files and the API reference."""

import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
#: The page of the site for each top-level file.
TOP_LEVEL = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "LICENSE": "LICENSE.md",
}
MODULES = ["torch_ddspls", *(f"torch_ddspls.{m}" for m in ("functional", "datasets", "sklearn"))]


def public_names() -> dict[str, list[str]]:
    """The classes and functions in `__all__` of each public module, read without importing it."""
    loaded = griffe.load("torch_ddspls", search_paths=[ROOT]).modules_collection
    return {
        module: sorted(
            n for n in map(str, loaded[module].exports) if f"{module}.{n}" not in MODULES
        )
        for module in MODULES
    }


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the top-level files, and a page for each public name with its entry in the menu."""
    for source, page in TOP_LEVEL.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text("utf-8")))
    menu: list[dict[str, Any]] = []
    for module, names in public_names().items():
        pages = {name: f"reference/{module}.{name}.md" for name in names}
        for name, page in pages.items():
            files.append(File.generated(config, page, content=f"::: {module}.{name}"))
        menu.append({module: [{name: page} for name, page in pages.items()]})
    reference = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    next(entry for entry in reference if "API reference" in entry)["API reference"] = menu
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Turn links between files of the repository into links between pages of the site."""
    folder = "" if page.file.src_uri in TOP_LEVEL.values() else "docs"

    def moved(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, link[0]))
        if path in TOP_LEVEL:
            return TOP_LEVEL[path]
        if not path.startswith("docs/") and (ROOT / path).is_file() and path not in files.src_uris:
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
        return path.removeprefix("docs/") if (ROOT / path).is_file() else link[0]

    markdown = markdown.replace("<details>", "<details markdown>")  # as GitHub renders them
    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", moved, markdown)
