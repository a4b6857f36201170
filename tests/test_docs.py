"""The manual's code runs and prints what it shows, and its tables and links are current."""

import dataclasses
import re
import shlex

import pytest
from deployment import ROOT, blocks

import dmdist
from docs import generate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXTS = {page.name: page.read_text() for page in PAGES}


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if blocks("python", text)])
def test_python_blocks_print_the_output_below_them(page, capsys):
    scope = {}
    for code, shown in zip(blocks("python", TEXTS[page]), blocks("text", TEXTS[page]), strict=True):
        exec(code, scope)
        assert capsys.readouterr().out == shown


def test_the_references_commands_and_config_work(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (config,), (commands,) = (blocks(kind, TEXTS["reference.md"]) for kind in ("yaml", "sh"))
    (tmp_path / "job.yaml").write_text(config)
    for command in ["dmdist solve job.yaml", *commands.splitlines()]:
        assert cli(*shlex.split(command)[1:])[0] == 0, command


def test_the_reference_is_current_and_names_everything_public():
    assert TEXTS["reference.md"] == generate.reference(), "run: python -m docs.generate"
    fields = [field.name for field in dataclasses.fields(dmdist.Result)]
    for name in [*dmdist.__all__, *fields]:
        assert re.search(rf"`{name}[`(]", TEXTS["reference.md"]), name


def test_the_readme_has_the_benchmarks_totals():
    assert TEXTS["README.md"] == generate.readme(), "run: python -m docs.generate"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    for path, anchor in re.findall(r'(?:\]\(|src=")([\w./-]*)#?([\w-]*)[)"]', TEXTS[page.name]):
        target = page.parent / path if path else page
        assert target.is_file(), path
        if anchor:
            assert re.search(rf"(?im)^#+ {anchor.replace('-', ' ')}$", target.read_text()), anchor
    for path in re.findall(r"`(\w+/[\w/]+\.(?:py|yaml))`", TEXTS[page.name]):
        assert (ROOT / path).is_file() or (ROOT / "dmdist" / path).is_file(), path
