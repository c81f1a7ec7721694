"""Checks that the links, the flags and the source files that the manual names exist."""

import contextlib
import functools
import importlib
import io
import re
import subprocess
from unittest import mock

import pytest
from mock_prometheus import wetas
from pages import PAGES, ROOT, prose

from wetas_jax import __main__ as dispatcher
from wetas_jax import cli

FLAG = re.compile(r"(?<![\w-])--([a-z][\w-]*)")
OTHER_FLAGS = {
    "check": "ruff",
    "dist": "pytest",
    "gain": "the example of a new method",
    "force-reinstall": "pip",
    "no-build-isolation": "pip",
    "no-deps": "pip",
    "now": "systemctl",
    "partition": "sbatch",
    "xla_gpu_deterministic_ops": "XLA",
}


def anchors(page):
    """Returns the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Returns the path from the root and the anchor of each relative link."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [
        (((ROOT / page).parent / path).resolve().relative_to(ROOT.resolve()).as_posix() if path else page, anchor)
        for path, anchor in targets
    ]


@functools.cache
def flags_of(command):
    """Returns the names that a `wetas` command's parser accepts."""
    names = {"help", "helpfull"}

    def record(*_):
        names.update(cli.FLAGS, (f"no{name}" for name in cli.FLAGS if cli.FLAGS[name].boolean))

    with mock.patch(f"wetas_jax.{command}.main", record):
        assert wetas(command, *["main"] * (command == "experiments")) == 0
    return names


@functools.cache
def all_flags():
    """Returns the flags of all commands, and those in the help of `wetas`, the launchers and soft-DTW's tools."""
    with contextlib.redirect_stdout(io.StringIO()) as text, mock.patch("sys.argv", ["tool", "--help"]):
        dispatcher.command()
        for tool in ("check", "benchmark"):
            with pytest.raises(SystemExit, match="0"):
                importlib.import_module(f"wetas_dtw.{tool}.__main__").main()
    for launcher in ("local", "slurm", "tpu"):
        text.write(subprocess.check_output([ROOT / "launch" / f"{launcher}.sh", "--help"], text=True))
    return set(FLAG.findall(text.getvalue())).union(*map(flags_of, dispatcher._COMMANDS))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not (ROOT / path).exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_readme_links_to_every_page():
    assert set(PAGES) - {path for path, _ in links("README.md")} == {"README.md"}


@pytest.mark.parametrize("page", PAGES)
def test_flags_exist(page):
    removed = {"members", "inputs", "stride", "smoothing"} if page == "CHANGELOG.md" else set()
    assert set(FLAG.findall(PAGES[page])) - all_flags() - set(OTHER_FLAGS) == removed
    for command, rest in re.findall(r"`(?:wetas |python -m wetas_jax\.)([a-z]+)([^`]*)`", prose(page)):
        assert command in dispatcher._COMMANDS and not set(FLAG.findall(rest)) - flags_of(command)


def test_the_map_names_files_and_functions_that_exist():
    text = PAGES["docs/code-map.md"]
    sources = [
        f"/{path.as_posix()}" for top in ("wetas_jax", "kernels", "tests") for path in (ROOT / top).rglob("*.py")
    ]
    named = re.findall(r"`([\w/]+(?:\.py|/))`", text.replace("kernels/csrc/", ""))
    assert not [name for name in named if not any(f"/{name}" in source for source in sources)]
    for name, path in re.findall(r"\[`(\w+)`\]\((\S+?\.py)\)", text):
        assert re.search(rf"^(def |class )?{name}\b", (ROOT / "docs" / path).read_text(encoding="utf-8"), re.MULTILINE)
