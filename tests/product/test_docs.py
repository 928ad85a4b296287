"""The docs' examples, links and flags."""

import re

import pytest
from pages import PAGES, ROOT, blocks, check_examples, matches

# The page on sweeps runs from the wheel, in test_release.py.
WITH_EXAMPLES = [page for page in PAGES if blocks(page, "python", "sh") and page != "docs/sweeps.md"]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_print_what_the_page_shows(page, tmp_path):
    check_examples(page, tmp_path)


@pytest.mark.parametrize(
    ("printed", "is_match"),
    [
        ("item  score\n110 0.181 +5.2% in 3 s", True),
        ("item score 110 0.18 +4.5% in 3.5 s", True),
        ("item score 92 0.18 +5.2% in 3 s", False),
        ("item score 110 0.21 +5.2% in 3 s", False),
        ("item score 110 0.18 -5.2% in 3 s", False),
        ("item score 110 0.18 +5.2% in 3 s and more", False),
        ("", False),
    ],
)
def test_only_last_digits_and_what_a_page_leaves_out_may_differ(printed, is_match):
    assert matches("item score\n 110  0.18 +5.2% in … s", printed) == is_match


def test_the_manual_can_be_finished():
    pages = [page for page in ROOT.glob("docs/*.md") if page.name not in ("api.md", "commands.md")]
    assert sum(len(page.read_text().split()) for page in [ROOT / "README.md", *pages]) <= 25_000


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
