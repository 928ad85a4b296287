"""The docs' examples, links and flags."""

import re

import pytest
from pages import PAGES, ROOT, blocks, run_examples

from osdl.sweep.spec import parse_spec
from osdl.sweep.spec.text import parse_yaml

# The page on sweeps runs from the wheel, in test_release.py.
WITH_EXAMPLES = [page for page in PAGES if blocks(page, "python", "sh") and page != "docs/sweeps.md"]
SHOWN = {"README.md": "Film ", "docs/tutorial.md": "Film ", "docs/models.md": "user,item,score,rank"}
WRITTEN = {"docs/models.md": "updated.npz"}


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_run(page, tmp_path):
    output = run_examples(page, tmp_path)
    assert SHOWN.get(page, "") in output and (tmp_path / WRITTEN.get(page, "ratings.csv")).exists()


def test_the_example_specs_are_valid():
    specs = [parse_spec(parse_yaml(code)) for _, code in blocks("docs/specs.md", "yaml")]
    assert len(specs[0].structures) == 4


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_commands_have_their_flags(page):
    from typer.main import get_command

    from osdl.cli.main import app

    page = ROOT / page
    text, commands = page.read_text(), get_command(app).commands
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    for name, rest in re.findall(r"^(?:\$ )?osdl ([a-z]+) (.*--.*)", text, re.MULTILINE):
        flags = {flag for parameter in commands[name].params for flag in (*parameter.opts, *parameter.secondary_opts)}
        assert set(re.findall(r"--[a-z-]+", rest.split("#")[0])) <= flags
