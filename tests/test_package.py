import ast
import importlib
import os
import re
import shutil
import site
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from importlib import metadata

import pytest

# A package imports only from those before it.
LAYERS = ["_common", "_compiler", "agents", "games", "io", "solvers", "_engine", "envs"]
LAYERS += ["runner", "analysis", "cli"]


def is_layered(module):
    """The top level and the migrations may import any package, and load lazily."""
    package, *names = module.split(".")
    return package == "codipas" and bool(names) and names[0] not in ("__main__", "migrations")


@pytest.fixture(scope="module")
def imports(sources):
    """For each module, the modules of ours that it imports, anywhere in it."""

    def list_imports(module, path):
        package = module.split(".")[: None if path.name == "__init__.py" else -1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else ()
                source = ".".join(filter(None, [*base, node.module]))
                for name in (f"{source}.{a.name}" for a in node.names if a.name != "__version__"):
                    yield name if name in sources else source

    return {
        module: {name for name in list_imports(module, path) if is_layered(name)}
        for module, path in sources.items()
        if is_layered(module)
    }


def test_the_source_imports_no_stub(imports):
    assert {name for names in imports.values() for name in names} - set(imports) == set()


def test_a_package_imports_only_from_lower_layers(imports):
    level = {module: LAYERS.index(module.split(".")[1]) for module in imports}
    edges = [(module, name) for module, names in imports.items() for name in names]
    assert ("codipas.envs.parallel", "codipas.agents") in edges
    assert [(module, name) for module, name in edges if level[name] > level[module]] == []


def test_imports_form_no_cycle(imports):
    TopologicalSorter(imports).prepare()  # Raises CycleError, which lists the cycle.


def foreign_private_attributes(source):
    """The private attributes that a module uses, though none of its own classes has them."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name)}
    own |= {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
    documented = {"_asdict", "_exit", "_fields", "_make", "_replace"}  # by Python itself
    used = {node.attr for node in attributes if re.fullmatch("_.*[^_]", node.attr)}
    return used - own - documented


def test_no_module_touches_the_private_attributes_of_another(sources):
    assert foreign_private_attributes("self._own = game._cells + other._own") == {"_cells"}
    used = {path: foreign_private_attributes(path.read_text("utf-8")) for path in sources.values()}
    assert [(path, names) for path, names in used.items() if names] == []


def test_every_module_has_a_docstring(sources):
    trees = {module: ast.parse(path.read_text("utf-8")) for module, path in sources.items()}
    assert [module for module, tree in trees.items() if not ast.get_docstring(tree)] == []


def test_the_top_level_exports_load_on_first_use(python):
    script = """
import sys, codipas
print("numpy" in sys.modules, "codipas.agents" in sys.modules)
from codipas import simulate, CRL1
print(CRL1 is codipas.agents.CRL1, simulate is codipas.runner.simulate, "numba" in sys.modules)
print(hasattr(codipas, "Seat"), "play" in dir(codipas))
"""
    assert python("-c", script) == "False False\nTrue True False\nFalse True\n"


def test_the_top_level_exports_every_learner():
    from codipas.agents.registry import AGENTS

    exported = importlib.import_module("codipas").__all__
    assert {learner.__name__ for learner in AGENTS.values()} <= set(exported)


def test_the_module_is_the_command_and_knows_its_version(python):
    assert python("-m", "codipas", "--version") == f"codipas {metadata.version('codipas')}\n"


def test_imports_and_help_load_nothing_heavy(python):
    script = """
import contextlib, sys
import codipas.agents, codipas.envs, codipas.runner, codipas.analysis, codipas.cli
with contextlib.suppress(SystemExit):
    codipas.cli.main(["--help"])
print(*{"numba", "scipy", "matplotlib", "pandas", "distributed"} & set(sys.modules), end="|")
"""
    assert python("-c", script).endswith("\n|")


def copy_checkout(root, directory):
    """Copy what is built, so that building leaves the checkout alone."""
    ignore = shutil.ignore_patterns("__pycache__", "*.egg-info")
    for name in ("src", "agents", "envs"):
        shutil.copytree(root / name, directory / name, symlinks=True, ignore=ignore)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(root / name, directory)
    return directory


def build_wheel(checkout):
    command = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", "."]
    subprocess.run(command, cwd=checkout, check=True, capture_output=True)
    return next(checkout.glob("dist/*.whl"))


def commit_checkout(checkout):
    """Return the URL of a new repository that holds the checkout."""
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--message=Copy"]):
        subprocess.run([*git, *arguments], cwd=checkout, check=True, capture_output=True)
    return f"git+{checkout.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("has_links", [True, False])
def test_the_wheel_holds_every_source_file_and_nothing_else(root, sources, tmp_path, has_links):
    checkout = copy_checkout(root, tmp_path)
    for name in () if has_links else ("agents", "envs"):
        # Without symbolic links, as on Windows, git writes each link's target to a text file.
        (link := checkout / "src" / "codipas" / name).unlink()
        link.write_text(f"../../{name}")
    with zipfile.ZipFile(build_wheel(checkout)) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = {name.replace("/", ".").removesuffix(".py") for name in packed}
    assert {name.removesuffix(".__init__") for name in modules} == {*sources, "codipas.py.typed"}


INSTALL_ARGUMENTS = {
    "wheel": lambda checkout: [build_wheel(checkout)],
    "git": lambda checkout: [commit_checkout(checkout)],
    "editable": lambda checkout: ["--editable", checkout],
}


@pytest.mark.slow
@pytest.mark.parametrize("route", INSTALL_ARGUMENTS)
def test_the_installed_command_runs_beside_a_users_own_agents_and_envs(
    route, root, python, tmp_path
):
    checkout = copy_checkout(root, tmp_path / "checkout")
    python("-m", "venv", "--without-pip", "venv")
    arguments = INSTALL_ARGUMENTS[route](checkout)
    python("-m", "pip", "--python", "venv/bin/python", "install", "--no-deps", *arguments)
    # The dependencies are borrowed. A .pth file's own .pth files are not read, so codipas is not.
    packages = next(tmp_path.glob("venv/lib/*/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    for name in ("agents", "envs"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("from codipas import CRL1 as Mine")
    command = ["venv/bin/codipas", "play", "--attacker=agents:Mine", "--out=results"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "."})
    assert done.returncode == 0
    assert (tmp_path / "results" / "result.png").exists()
    # Numba's cache lies beside the source, which shows that this installation ran.
    assert list((checkout if route == "editable" else packages).rglob("*.nbc"))
