"""Every command and code sample in the README and the manual runs, and every link works."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from netcap_pyomo.profiles import Profile

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def text(name):
    return PAGES[name].read_text("utf-8")


@pytest.mark.parametrize(
    "name", [name for name in PAGES if re.search("```(sh|python)", text(name))]
)
@pytest.mark.slow
def test_the_samples_run(name, tmp_path, monkeypatch, request):
    if "sioux" in text(name):
        request.getfixturevalue("shared")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, title, code in BLOCK.findall(text(name)):
        if title:
            Path(title).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text(name))):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_profile_key_is_described():
    sections = {k: v for k, v in Profile().model_dump().items() if isinstance(v, dict)}
    keys = [f"`{section}.{key}`" for section, values in sections.items() for key in values]
    assert [key for key in keys if key not in text("solvers.md")] == []
