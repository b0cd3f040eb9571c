import re
from pathlib import Path

import pytest

import qiskit_sgqsl

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(example, names)
        if "data" in names:
            assert not names["data"].block_for_results().errors()


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"qiskit_sgqsl\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(qiskit_sgqsl.__all__)
    assert all(getattr(qiskit_sgqsl, name).__doc__ for name in listed)
