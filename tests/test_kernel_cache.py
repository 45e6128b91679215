"""A kernel in a copy of the package, whose constant lies in another module, run in processes of its own."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, shell

KERNEL = """
from ebtwas.compiled import compiled
from ebtwas.constant import STEP

@compiled
def step(value):
    return value + STEP

print(step(1), step(1.5), sum(step.stats.cache_hits.values()))
"""
COMPILED, LOADED = "2 2.5 0", "2 2.5 2"


class Install:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        (package := folder / "ebtwas").mkdir()
        for name in ("__init__", "compiled", "errors", "kernel_cache", "log"):
            shutil.copy(ROOT / f"ebtwas/{name}.py", package)
        (package / "kernel.py").write_text(KERNEL)
        (package / "constant.py").write_text("STEP = 1")

    def start(self, *prefix, **variables):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), **variables}
        command = [*prefix, sys.executable, "-B", "-c", "import ebtwas.kernel"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=variables, text=True, **pipes)

    def run(self, *prefix, **variables):
        printed, self.log = self.start(*prefix, **variables).communicate()
        return printed.strip()

    def files(self):
        return sorted(self.cache.glob("ebtwas/*/*"))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.mark.parametrize("fault", ["empty", "cut", "flipped", "exchanged"])
@pytest.mark.slow
def test_a_damaged_file_is_a_miss_and_is_replaced(install, fault):
    assert install.run() == COMPILED
    contents = [path.read_bytes() for path in install.files()]
    for path, own, other in zip(install.files(), contents, contents[::-1], strict=True):
        flipped = own[:999] + bytes([own[999] ^ 1]) + own[1000:]
        path.write_bytes({"empty": b"", "cut": own[:-100], "flipped": flipped, "exchanged": other}[fault])
    assert (install.run(), install.log, install.run()) == (COMPILED, "", LOADED)


def test_a_change_in_another_module_is_seen_and_old_versions_go(install):
    install.run()
    old = install.files()[0].parent
    os.utime(old, (0, 0))
    (install.folder / "ebtwas/constant.py").write_text("STEP = 2")
    assert install.run() == "3 3.5 0" and not old.exists()


def test_another_cpu_has_its_own_files(install):
    runs = [install.run(), install.run(NUMBA_CPU_NAME="generic"), install.run()]
    assert runs == [COMPILED, COMPILED, LOADED] and len(install.files()) == 4


@pytest.mark.parametrize("fault", ["no folder", "full"])
def test_a_cache_that_cannot_be_written_draws_one_warning(install, fault):
    if fault == "no folder":
        install.cache.write_text("a file in its place")
    prefix = ["sh", "-c", 'ulimit -f 1; exec "$@"', "sh"] if fault == "full" else []
    assert install.run(*prefix) == COMPILED
    assert install.log.count("NUMBA_CACHE_DIR") == 1 and not install.files()


@pytest.mark.slow
def test_several_processes_compile_at_once(install):
    processes = [install.start() for _ in range(4)]
    for process in processes:
        printed, log = process.communicate()
        assert printed.startswith("2 2.5 ") and not log
    assert len(install.files()) == 2 and install.run() == LOADED


@pytest.mark.parametrize(
    "change", ["del numba.core.caching.NullCache", "del numba.core.compiler.CompileResult._rebuild"]
)
def test_a_numba_without_our_private_parts_still_compiles(change, tmp_path):
    script = f"""if True:
        import numba.core.caching, numba.np.ufunc
        numba.njit(lambda: 0)()  # Numba itself has now imported what it needs.
        {change}
        from ebtwas.compiled import compiled
        print(compiled(lambda x: x + 1)(1))
    """
    for _ in range(2):
        assert shell(sys.executable, "-c", script, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout == "2\n"
