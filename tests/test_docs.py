"""The docs stay true: the settings page is generated, and links lead somewhere."""

import re
from pathlib import Path

import pytest

from slim_stream.cli.options import choices, flag, is_secret
from slim_stream.settings import ConnectionSettings, FileSettings, LinkageSettings, WorkerSettings

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "benchmarks/paper/README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def table_of(group):
    rows = ["| setting | default | meaning |", "| --- | --- | --- |"]
    for name, field in group.model_fields.items():
        if group is FileSettings and name.partition("_")[2] in group.model_fields:
            continue  # one side's own form of a setting
        shown = f"SLIM_{name.upper()}" if is_secret(field) else flag(name)
        default = (
            ""
            if field.default in (None, "", {}) or field.default is False
            else f"`{field.default}`"
        )
        values = f" One of {', '.join(f'`{c}`' for c in choices(field))}." if choices(field) else ""
        rows.append(f"| `{shown}` | {default} | {field.description}{values} |")
    return "\n".join(rows)


@pytest.mark.parametrize(
    "group", [LinkageSettings, FileSettings, ConnectionSettings, WorkerSettings]
)
def test_every_setting_is_documented(group):
    assert table_of(group) in (ROOT / "docs" / "settings.md").read_text(), (
        f"paste:\n{table_of(group)}"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
