"""Imports point one way, in the order that docs/code-map.md gives."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

TOPS = ("safe_io_gym", "envs", "agents", "experiments")


@pytest.fixture(scope="module")
def stages(root):
    rows = (root / "docs" / "code-map.md").read_text(encoding="utf-8").split("\n## ")[0]
    order = next(part for part in rows.split("\n\n") if "→" in part)
    return {name: index for index, name in enumerate(re.findall(r"`(\w+)`", order))}


@pytest.fixture(scope="module")
def imports(root):
    """Return what each part imports: our parts by their names, and other packages."""
    found = {}
    for file in (file for top in TOPS for file in (root / top).rglob("*.py")):
        parts = file.relative_to(root).with_suffix("").parts
        part = parts[parts[0] == "safe_io_gym"]
        pattern = r"^\s*(?:from safe_io_gym import |(?:from|import) (?:safe_io_gym\.)?)(\w+)"
        if not part.startswith("__"):
            names = re.findall(pattern, file.read_text(encoding="utf-8"), re.MULTILINE)
            found.setdefault(part, set()).update(names)
    return found


def test_the_map_has_every_part_and_no_import_points_down_it(stages, imports):
    assert stages.keys() == imports.keys()
    for part, names in imports.items():
        assert not [name for name in names if stages.get(name, 0) > stages[part]], part


def test_each_part_knows_only_what_it_must(stages, imports):
    for part, names in imports.items():
        if stages[part] <= stages["_shield"]:
            assert not names & {"gymnasium", "matplotlib"}, part
            assert "torch" not in names or part in {"_base", "_training"}, part  # to run, to train
            assert "rich" not in names or part == "_base", part  # for a progress bar
    assert not imports["wrappers"] & {"stable_baselines3", "torch"}
    assert not [x for x in imports["envs"] if stages["_data"] < stages.get(x, 0) < stages["envs"]]


def test_no_files_import_each_other_in_a_circle(root):
    graph = {}
    for file in (file for top in TOPS for file in (root / top).rglob("*.py")):
        parts = file.relative_to(root).with_suffix("").parts
        name = ".".join(
            ["safe_io_gym", *(x for x in parts if x not in {"safe_io_gym", "__init__"})]
        )
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        graph[name] = [
            (x.module, y.name) for x in nodes if isinstance(x, ast.ImportFrom) for y in x.names
        ]
    files = {
        name: {".".join(pair) if ".".join(pair) in graph else pair[0] for pair in pairs}
        for name, pairs in graph.items()
    }
    assert set(graphlib.TopologicalSorter(files).static_order()) >= files.keys()


def test_importing_loads_nothing_heavy(root):
    code = "import sys, safe_io_gym, safe_io_gym.agents; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert "safe_io_gym.envs" in loaded
    assert not {"torch", "jax", "matplotlib", "pandas", "rich"} & set(loaded)


def test_the_package_has_few_loose_modules_and_ships_every_folder(root):
    assert len(list((root / "safe_io_gym").glob("*.py"))) <= 6
    listed = (root / "pyproject.toml").read_text(encoding="utf-8")
    for file in (file for top in TOPS for file in (root / top).rglob("__init__.py")):
        parts = [x for x in file.parent.relative_to(root).parts if x != "safe_io_gym"]
        name = ".".join(["safe_io_gym", *parts])
        assert f'    "{name}",' in listed


def test_objects_keep_their_private_attributes_to_themselves(root):
    reaches = [
        f"{file.name}: {ast.unparse(node)}"
        for top in TOPS
        for file in (root / top).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and re.match("_[^_]", node.attr)
        and node.attr
        not in {"_make", "_replace", "_asdict", "_fields"}  # a named tuple's public methods
        and ast.unparse(node.value) not in {"self", "cls", "super()"}
    ]
    assert len(reaches) <= 13, reaches
