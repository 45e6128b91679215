"""Installation, the layout, the help, and the commands in the docs."""

import ast
import os
import re
import shutil
import site
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
import pytest
from helpers import COMMAND, ROOT, ebtwas, need, shell

from ebtwas.cli.main import app
from ebtwas.settings import FIELDS, PRESET_HELP, PRESETS
from ebtwas.stats.methods import METHODS


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_the_installed_package_runs_its_demo(tmp_path, source):
    need("git")
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "ebtwas", copy / "ebtwas", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        shell(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy)
        target = next(tmp_path.glob("*.whl"))
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test"],
        ):
            shell("git", "-C", copy, *command)
        target = f"git+file://{copy}"
    # The dependencies are borrowed from this environment, so that the test needs no network.
    shell(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        target,
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *site.getsitepackages()])}
    done = shell(
        sys.executable,
        "-S",
        tmp_path / "site/bin/ebtwas",
        "demo",
        "--out",
        "demo",
        "--jobs=1",
        cwd=tmp_path,
        env=environment,
    )
    assert "which is number 1 here" in done.stdout and (tmp_path / "demo/run/report.html").exists()


def test_help_loads_nothing_heavy_and_bad_input_has_no_traceback(tmp_path):
    loaded = shell(sys.executable, "-X", "importtime", "-m", "ebtwas", "--help").stderr
    assert not re.search(r"\| +(numpy|pandas|pyarrow|rich)\b", loaded)
    done = shell(COMMAND, "fit", tmp_path, check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: ") and done.stderr.count("\n") == 1


@pytest.mark.slow
def test_the_tutorial_runs_as_written(tmp_path):
    script = "\n".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    shell("bash", "-euo", "pipefail", "-c", script, cwd=tmp_path, env=environment)
    planted = pd.read_csv(tmp_path / "demo/cohort/truth/trait_gene.tsv", sep="\t").iloc[0]
    best = pd.read_csv(tmp_path / "twas/genes.tsv", sep="\t").iloc[0]
    assert best.gene_id == planted.gene_id and best.best_z > 0
    assert f"`{planted.gene_id}`" in (ROOT / "docs/tutorial.md").read_text()
    decoys = pd.read_csv(tmp_path / "demo/cohort/truth/trait_variants.tsv", sep="\t")
    bystander = pd.read_csv(tmp_path / "twas/genes.tsv", sep="\t", index_col=0).loc[decoys.bystander[0]]
    assert best.pip > 0.8 and bystander.pip < 0.05 and bystander.bonferroni < 0.05
    loci = pd.read_csv(tmp_path / "twas/loci.tsv", sep="\t")
    assert set(loci.variants[loci.verdict == "no gene"]) == set(decoys.rsid)


LAYERS = [
    "stats",
    "formats",
    "store",
    "variants",
    "ld",
    "models",
    "prepare",
    "train",
    "schedule",
    "evaluation",
    "association",
    "output",
    "api",
    "studies",
    "cli",
]


def imports():
    """The modules of the package that each one imports, anywhere in its code."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("ebtwas/**/*.py")}
    graph = {}
    for module, path in paths.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {
            name for node in nodes for alias in node.names for name in (node.module, f"{node.module}.{alias.name}")
        }
        graph[module] = named & paths.keys()
    return graph


def test_imports_point_downwards_and_form_no_circle():
    graph, level = imports(), {f"ebtwas.{name}": number for number, name in enumerate(LAYERS)}
    layer = {module: level.get(".".join(module.split(".")[:2])) for module in graph}
    pairs = [(a, b) for a in graph for b in graph[a] if None not in (layer[a], layer[b])]
    assert len(pairs) > 100 and [(a, b) for a, b in pairs if layer[a] < layer[b]] == []
    TopologicalSorter(graph).prepare()


def test_help_lists_every_command_whole_with_true_defaults():
    def shown(*command):
        return " ".join(ebtwas(*command, "--help").stdout.split()).replace("- ", "-")

    for command in app.registered_commands:
        assert f" {command.name} {command.callback.__doc__.splitlines()[0]}" in shown()
    assert "..." not in shown().partition("Options")[2]
    assert all(f"{name} {method.help}" in shown("run") for name, method in METHODS.items())
    assert all(f"{name} {PRESET_HELP[name]}" in shown("run") for name in PRESETS)
    assert "Filtering variants: --maf" in shown("run") and "Cross-validation: --cv-method" in shown("run")
    assert "frequency. [default: 0.05]" in shown("run") and "frequency. [default: the run's]" in shown("filter")


def test_the_manuals_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}

    broken = []
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []


def test_the_docs_list_every_setting():
    page = (ROOT / "docs/commands.md").read_text()
    assert [name for name in FIELDS if f"`{name}`" not in page] == []
