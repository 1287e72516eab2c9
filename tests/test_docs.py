"""The manual's examples run, and print what it says they print."""

import re
from pathlib import Path

import numpy as np
import pytest

import jfilt.__main__

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_examples(page, capsys):
    names = {}
    for code, output in BLOCK.findall(page.read_text("utf-8")):
        exec(code, names)
        assert capsys.readouterr().out == output


@pytest.mark.slow
def test_demo_agrees_with_its_batch_references(capsys):
    jfilt.__main__.main()
    bar = r"(\S+) \+/- (\S+)"
    found = np.array(re.findall(rf"{bar} +{bar}", capsys.readouterr().out), float)
    ours, std, batch, batch_std = found.T
    assert len(found) == 6 + 8
    assert (np.abs(ours - batch)[:6] < 0.1 * std[:6] + 0.001).all()  # or the last digit
    np.testing.assert_allclose(std, batch_std, rtol=0.1)
    assert (np.abs(ours - batch) < 2 * std).all()


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: jfilt\.(\w+)", (ROOT / "docs" / "reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted([*jfilt.__all__, "plot", "sklearn"])
