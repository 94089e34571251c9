"""The code in the docs runs, and imports are declared and point one way."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import jaxabc


def test_import_is_light_and_an_old_tfp_is_explained(tmp_path):
    old = tmp_path / "tensorflow_probability"
    old.mkdir()
    (old / "__init__.py").write_text("raise AttributeError('jax has no pytype_aval_mappings')")
    script = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import jax, jaxabc
heavy = {{"tensorflow_probability", "matplotlib", "pandas", "optax", "blackjax", "distrax"}}
assert not heavy & set(sys.modules)
assert not jax.config.jax_enable_x64 and jax.config.jax_default_matmul_precision is None
task = jaxabc.tasks.two_moons()
jaxabc.sample(jax.random.key(0), task.model, task.observed, sampler="cop-hybrid")
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: " in process.stderr and "pip install tfp-nightly" in process.stderr


ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").rglob("*.md"))


LAYERS = [
    {"_extras", "_findings", "_numerics", "simulators"},
    {"_compiling"},
    {"_model", "_densities"},
    {"_summaries", "samplers", "distances"},
    {"_files"},
    {"_driver"},
    {"_results"},
    {"_simulating"},
    {"_rows"},
    {"_abc", "_neural", "_amortised", "_synthetic"},
    {"_choice", "_imputing"},
    {"_analysis", "_loading"},
    {"plots", "tasks"},
    {"_cli", "__init__"},
]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.example
@pytest.mark.timeout(900)  # Without the compiler's optimisations, a page may take minutes.
@pytest.mark.filterwarnings("error::jaxabc.ABCWarning")
@pytest.mark.parametrize(
    "page",
    list(filter(python_blocks, PAGES)),
    ids=lambda page: str(page.relative_to(ROOT / "docs")),
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


def test_the_reference_names_everything_public():
    reference = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    assert sorted(re.findall(r"^::: jaxabc\.(\w+)", reference, re.M)) == sorted(jaxabc.__all__)


def test_imports_point_towards_the_numerics():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "jaxabc").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxabc").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxabc"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert rank[target] <= rank[own], f"{path.name} imports {target}"


def test_the_benchmarks_extra_has_what_they_import():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["benchmarks"]
    declared = {re.match(r"[\w-]+", line)[0] for line in required}
    available = {"benchmarks", "jaxabc", *sys.stdlib_module_names}
    for module, providers in packages_distributions().items():
        if declared & {name.lower().replace("_", "-") for name in providers}:
            available.add(module)
    # These are installed apart, as their benchmarks say.
    peers = {"dask", "elfi", "pyabc", "sbi", "sbijax", "torch"}
    for path in (ROOT / "benchmarks").rglob("*.py"):
        imported = re.findall(r"^ *(?:import|from(?= \S+ import)) (\w+)", path.read_text(), re.M)
        assert not set(imported) - available - peers, path.name
