"""Every message in the source names only flags of the commands that can show it.

`helpers.ebtwas` holds each message that any test provokes to the same rule.
"""

import ast

from advice import FLAG, foreign_flags
from helpers import ROOT

TRAINING = "run ingest"
GWAS = "associate export check"
MODELS = "associate export predict run"  # A run reads the models that it borrows.
# By the start of a module's path, or a module and a function. The longest that fits stands.
SHOWN_BY = {
    "association/": "associate",
    "evaluation/accuracy": "predict",
    "output/eqtl": "eqtl",
    "evaluation/mixups": "report cv",
    "evaluation/predict": "predict",
    "formats/genotypes/": f"{MODELS} fit-summary",
    "formats/outputs": "associate export predict report regress fit-summary simulate",
    "formats/statistics/": f"{GWAS} run fit-summary",
    "formats/statistics/reader.py:lacks_size": "run check fit-summary",
    "formats/tables/columns": f"{GWAS} run fit-summary",
    "formats/tables/covariates": f"{TRAINING} check",
    "models/": MODELS,
    "models/covariances": "associate",
    "models/harmonising.py:with_ld": "associate export",
    "models/interface.py:warn_of_failures": "associate export predict",
    "models/own_variants": "associate",
    "models/published.py:snp_covariances": "associate",
    "output/association/": "associate",
    "output/export/": "export",
    "output/predict": "predict",
    "output/report/": "report",
    "output/report/comparison": "report run cv",
    "prepare/": TRAINING,
    "prepare/check": f"{TRAINING} check",
    "prepare/check_gwas": "check",
    "prepare/external.py": "run prior fit cv",
    "prepare/filter": "run filter",
    "prepare/summary_table": "fit-summary",
    "schedule/": "fit cv",
    "schedule/merge": "merge",
    "schedule/sbatch": "submit",
    "schedule/slurm": "submit",
    "settings": "run check",
    "stats/": "run fit regress fit-summary",
    "store/": "run fit cv",
    "store/run.py:_leaks": "run cv",
    "train/fit_summary": "fit-summary",
    "train/folds": "run cv",
    "train/plan": "run assign",
    "variants/": GWAS,
    "workers": "run associate",
}
# These write command lines, for the scheduler or for other programs.
NOT_MESSAGES = (
    "schedule/sbatch.py:with_estimates",
    "schedule/slurm.py:_write_scripts",
    "output/export/fusion.py:_command",
    "output/export/predictdb.py:metaxcan_commands",
    "studies/",
    "cli/",
)


def strings(node, function=""):
    """Each string or f-string that is no docstring, with the function that it stands in."""
    if isinstance(node, ast.JoinedStr):
        yield function, "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield function, node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from strings(child, node.name if isinstance(node, ast.FunctionDef) else function)


def test_the_rule_sees_a_foreign_flag():
    assert foreign_flags("Give --maf, or `plink --sort-vars`.", "predict") == ["--maf"]
    assert foreign_flags("Give `ebtwas run` a lower --maf.", "predict") == []


def test_messages_name_only_their_commands_flags():
    faults, n_checked = [], 0
    for path in sorted((ROOT / "ebtwas").rglob("*.py")):
        for function, text in strings(ast.parse(path.read_text(encoding="utf-8"))):
            place = f"{path.relative_to(ROOT / 'ebtwas')}:{function}"
            if not FLAG.search(text) or (text.startswith("--") and " " not in text) or place.startswith(NOT_MESSAGES):
                continue
            commands = SHOWN_BY[max((key for key in SHOWN_BY if place.startswith(key)), key=len)]
            n_checked += 1
            lacking = {command: flags for command in commands.split() if (flags := foreign_flags(text, command))}
            if lacking:
                faults.append(f"{place}: {lacking} in {text!r}")
    assert n_checked > 100 and not faults, "\n".join(faults)
