"""The code in the README and the manual runs. A page that goes on from another runs after that one's code."""
import re

import pytest
from helpers import ROOT, run_python

PAGES = [page for page in [ROOT/"README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


def code(page):
    text = page.read_text()
    earlier = re.search(r"go(?:es)?\s+on\s+from\s+\[[^]]*\]\((\w+\.md)\)", text)
    blocks = "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    return (code(page.with_name(earlier.group(1))) if earlier else "") + blocks


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code(page), str(page), "exec"), names)
    assert any(type(value).__module__.startswith("firedrake_gst.results") for value in names.values())


def test_the_readme_in_a_process_that_has_no_tape_yet():
    script = code(ROOT/"README.md") + "print(gst.sigma)"
    of_function, of_record = (list(map(float, line.strip("[]").split())) for line in run_python("-c", script).splitlines())
    assert of_function == pytest.approx(of_record) and len(of_record) == 5


def test_every_demo_is_in_the_gallery():
    index = (ROOT/"docs/gallery/index.md").read_text()
    for demo in ROOT.glob("demos/*.py"):
        assert f"({demo.stem}.md)" in index and f"demos/{demo.name}" in (ROOT/f"docs/gallery/{demo.stem}.md").read_text()
