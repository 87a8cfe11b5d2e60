import re

import pytest
from support import CHECKOUT

PAGES = {path.name: path for path in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]}


def script(name):
    text = PAGES[name].read_text(encoding="utf-8")
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("name", [name for name in PAGES if script(name)])
def test_the_python_blocks_of_a_page_run_as_one_script(name, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(CHECKOUT / "meshes")
    monkeypatch.chdir(tmp_path)
    exec(compile(script(name), name, "exec", dont_inherit=True), {"__name__": __name__})


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
