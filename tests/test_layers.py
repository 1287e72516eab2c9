"""Imports point down the layers, and importing the package changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jfilt

PACKAGE = Path(jfilt.__file__).parent
LAYERS = {"kernels": 0, "core": 1, "optimizers": 2, "filters": 2, "streaming": 2}
LAYERS |= {"adapters": 3, "inference": 3, "problems": 3, "fitting": 3, "plot": 4}
TOP = 4
CORE = ["arguments", "states", "updates", "models", "running"]  # lowest first
DEPENDENCIES = {"jax", "jaxlib", "numpy", "optax", "tqdm"}


def imports():
    """Each (file, its folder, the dotted parts of a name that it imports)."""
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        assert folder in LAYERS or path.parent == PACKAGE, f"{folder} has no layer"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"relative import in {path}"
                yield from ((path, folder, [*node.module.split("."), a.name]) for a in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path, folder, alias.name.split(".")) for alias in node.names)


def test_imports_point_down():
    inner = [
        (path, folder, [*name, ""][1]) for path, folder, name in imports() if name[0] == "jfilt"
    ]
    assert inner
    for path, source, target in inner:
        above, below = LAYERS.get(source, TOP), LAYERS.get(target, TOP)
        assert below <= above, f"{path} imports {target}"
        assert source == target or not above == below == 2, f"{path} imports another family"


def test_imports_point_down_within_core():
    inner = [
        (path, name[2])
        for path, folder, name in imports()
        if folder == "core" and name[:2] == ["jfilt", "core"]
    ]
    assert inner
    for path, target in inner:
        assert CORE.index(target) <= CORE.index(path.parent.name), f"{path} imports {target}"


@pytest.mark.parametrize("family", ["optimizers", "filters", "streaming"])
def test_a_family_lists_only_public_methods(family):
    offered = {getattr(getattr(jfilt, name), "__module__", None) for name in jfilt.__all__}
    files = {f"jfilt.{family}.{path.stem}" for path in (PACKAGE / family).glob("[a-z]*.py")}
    assert files
    assert files <= offered


def test_only_declared_and_public_modules_are_imported():
    for path, folder, name in imports():
        extras = {"matplotlib"} if folder == "plot" else set()
        extras |= {"sklearn"} if path.stem in ("kalman_regressor", "kalman_classifier") else set()
        assert name[0] in {"jfilt", *extras, *DEPENDENCIES, *sys.stdlib_module_names}, path
        assert "_src" not in name, path


def test_import_changes_no_setting():
    program = (
        "import jax, optax; before = dict(jax.config.values); import jfilt; "
        "assert before == jax.config.values; import sys; assert 'matplotlib' not in sys.modules; "
        "jax.config.update('jax_num_cpu_devices', 2)"  # refused once a backend has started
    )
    subprocess.run([sys.executable, "-c", program], check=True)
