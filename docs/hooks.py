"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The README becomes the home page. Each section of api.md gets a page of the docstrings of the names
that it lists. A linked file outside docs/, such as a notebook, is copied into the site.
"""

import logging
import posixpath
import re
import shutil
import tomllib
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PACKAGES = ROOT / "build/reference"
# The models share their methods, so each is shown once.
MODEL_METHODS = {"GARCH": ["describe_priors", "build", "observe"], "DCC": ["build_dependence"]}

# The target of a relative link, without its anchor.
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
# A row of api.md: the name, the rest of its first cell, and its second cell.
ROW = re.compile(r"^\| `(\w+)([^`]*)` \| (.*) \|$", re.M)
FENCE = re.compile(r"(^```.*?^```)", re.M | re.S)
FROM_ANOTHER_HOST = re.compile(
    r'<(?:link|script|img|iframe)\b[^>]*\b(?:href|src)="((?:\w+:)?//[^"]*)'
)

log = logging.getLogger("mkdocs.hooks")


def api_sections():
    """The rows of api.md, by the title of their section."""
    parts = re.split(r"^## (.*)", (ROOT / "docs/api.md").read_text("utf-8"), flags=re.M)
    return {title: ROW.findall(text) for title, text in zip(parts[1::2], parts[2::2], strict=True)}


def reference_uri(title):
    return f"reference/{title.lower().replace(' ', '-')}.md"


def reference_page(title, rows):
    """Ask mkdocstrings for each name, and for a class's public members alone."""
    lines = [f"# {title}", "The examples assume `import posterisk as pr`."]
    if title == "Models":
        lines.append("The methods that the models share are shown under `GARCH` and `DCC`.")
    for name, _, description in rows:
        listed = re.findall(r"`(\w+)`", description)
        members = listed if title == "Results" else MODEL_METHODS.get(name, False)
        options = f"{{members: {members}, inherited_members: {members}}}"
        lines.append(f"::: posterisk.{name}\n    options: {options}")
    return "\n\n".join(lines)


@event_priority(100)  # before mkdocstrings, which drops a path that does not exist yet
def on_config(config):
    config.nav[-1]["API reference"] += [reference_uri(title) for title in api_sections()]

    # mkdocstrings needs the source folders where they install, under one package.
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    shutil.rmtree(PACKAGES, ignore_errors=True)
    for package, folder in project["tool"]["setuptools"]["package-dir"].items():
        target = PACKAGES.joinpath(*package.split("."))
        shutil.copytree(ROOT / folder, target, ignore=shutil.ignore_patterns("__pycache__"))
    # The public names load lazily, so only the stub shows where they come from.
    (PACKAGES / "posterisk/__init__.pyi").replace(PACKAGES / "posterisk/__init__.py")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    home = LINK.sub(lambda link: posixpath.relpath(link[0], "docs"), readme)
    files.append(File.generated(config, "index.md", content=home))
    for title, rows in api_sections().items():
        page = reference_page(title, rows)
        files.append(File.generated(config, reference_uri(title), content=page))

    links = {
        link for page in files.documentation_pages() for link in LINK.findall(page.content_string)
    }
    for path in sorted(link.removeprefix("../") for link in links if link.startswith("../")):
        if path != "README.md" and (ROOT / path).is_file():
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))


def site_link(link):
    return "index.md" if link[0] == "../README.md" else link[0].removeprefix("../")


def for_python_markdown(prose):
    """Rewrite what the repository's Markdown renders and Python-Markdown does not."""
    # In a table's code, Python-Markdown would show the backslash of an escaped bar.
    prose = re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), prose)
    # It needs a blank line between a paragraph and a list.
    return re.sub(r"^((?!- |\d+\. )\S.*:)\n(?=- |1\. )", r"\1\n\n", prose, flags=re.M)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown = ROW.sub(r"| [`\1\2`][posterisk.\1] | \3 |", markdown)
    parts = FENCE.split(markdown)
    parts[::2] = [for_python_markdown(LINK.sub(site_link, prose)) for prose in parts[::2]]
    return "".join(parts)


def on_post_page(html, page, **_):
    """The site must work without a network. In a strict build a warning is an error."""
    for address in FROM_ANOTHER_HOST.findall(html):
        log.warning("%s loads %s from another host.", page.file.src_uri, address)
