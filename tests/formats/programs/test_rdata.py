"""Our reader of R's data files, on files that R wrote."""

import gzip

import numpy as np
import pytest
from helpers import need_r, shell
from hypothesis import given
from hypothesis import strategies as st

from ebtwas.errors import InputError
from ebtwas.formats.programs.rdata import read_rdata

OBJECTS = """
m <- matrix(c(1.5, NA, 3, 4, 5, 6), 2, dimnames = list(c("a", "b"), c("x", "y", "z")))
frame <- data.frame(n = 1:3, text = c("é", NA, "T"), level = factor(c("G", "A", "G")), sorted = sort(c(3, 1, 2)))
deferred <- as.character(7:9)
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    need_r()
    folder = tmp_path_factory.mktemp("r")
    script = f"""{OBJECTS}
    for (version in 2:3) for (packing in c("gzip", "bzip2", "xz"))
        save(m, frame, deferred, file = paste0(packing, version), version = version, compress = packing)
    code <- compiler::cmpfun(function(x) x + 1)
    fit <- lm(dist ~ speed, cars)
    save(code, fit, m, frame, deferred, file = "code")
    save(m, frame, deferred, file = "text", ascii = TRUE)
    """
    (folder / "save.R").write_text(script, encoding="utf-8")
    shell("env", "LC_ALL=C.UTF-8", "Rscript", "save.R", cwd=folder)
    return folder


@pytest.mark.parametrize(
    "name", ["code", "text", *(packing + version for packing in ("gzip", "bzip2", "xz") for version in "23")]
)
def test_each_version_and_packing_is_read(saved, name):
    objects = read_rdata(saved / name)
    np.testing.assert_array_equal(objects["m"].matrix(), [[1.5, 3, 5], [np.nan, 4, 6]])
    assert [names.texts() for names in objects["m"].attribute("dimnames")] == [["a", "b"], ["x", "y", "z"]]
    columns = [column.texts() for column in objects["frame"].data]
    assert columns == [["1", "2", "3"], ["é", "", "T"], ["G", "A", "G"], ["1", "2", "3"]]
    assert objects["deferred"].texts() == ["7", "8", "9"]


@given(st.integers(0, 9999))
def test_damage_gives_a_clear_error_or_data(saved, seed):
    rng = np.random.default_rng(seed)
    content = bytearray(gzip.decompress((saved / "gzip3").read_bytes()))
    (saved / "cut").write_bytes(content[: rng.integers(len(content) - 4)])
    with pytest.raises(InputError, match="damaged"):
        read_rdata(saved / "cut")
    content[rng.integers(len(content))] = rng.integers(256)
    (saved / "changed").write_bytes(content)
    try:
        assert isinstance(read_rdata(saved / "changed"), dict)
    except InputError as error:
        assert "changed" in str(error)
