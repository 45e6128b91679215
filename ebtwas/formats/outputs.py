"""The one rule for what a command does at its --out.

We replace only files that we wrote and that are unchanged since; never an input, and never a folder. A hidden list
beside them has their digests. Results are made in a temporary folder, which is opened before the work, and are moved
into place when they are whole. If that fails, they are kept.
"""

import errno
import hashlib
import os
import re
import shutil
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from ebtwas import log
from ebtwas.errors import InputError, examples
from ebtwas.formats.atomic import locked, shortened, sweep, temporary_beside, write_text
from ebtwas.formats.files import digest, open_bytes

Inputs = Iterable[Path | None]
# Version 0.3 and earlier kept no list of their single files. These are how they start.
EARLIER_FILE = re.compile(
    rb"gene_id\ttissue\t(variant_id\tchrom|n_snps)\t|donor\tgene_id\ttissue\t|method\tresponse\t|trait\tstatus\t"
    rb"|<!doctype html>.*ebtwas|(\x89PNG|%PDF|<\?xml).*Matplotlib",
    re.DOTALL | re.IGNORECASE,
)
SEARCHED_BYTES = 1 << 20


def holds_files(folder: Path) -> bool:
    """Hidden files do not count, nor the folder that a new volume comes with."""
    return any(not entry.name.startswith(".") and entry.name != "lost+found" for entry in folder.iterdir())


def result_listing(folder: Path, kind: str) -> Path | None:
    """The hidden list of a result's files. Version 0.1 gave it no ending, and S-MultiXcan took one for a database."""
    for ending in (".txt", ""):
        path = folder / f".ebtwas-{kind}{ending}"
        if path.is_file():
            return path
    return None


def is_whole(folder: Path, kind: str) -> bool:
    """Whether it is a result of this kind that still has all its files."""
    listing = result_listing(folder, kind)
    return bool(listing and all((folder / name).exists() for name in _read_listing(listing)))


@contextmanager
def output_folder(path: Path, kind: str, inputs: Inputs = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files go to `path` when the block ends well.

    `path` must be new, empty, or an earlier result of this kind. What the user has added to that stays.
    """
    if path.exists() and (not path.is_dir() or (holds_files(path) and not result_listing(path, kind))):
        raise InputError(f"{path} holds files that are not an earlier {kind} result. Give a new or empty folder.")
    unchanged, changed = _earlier_files(path, kind)
    _refuse_inputs([path, *(path / name for name in (*unchanged, *changed))], inputs)
    if changed:
        raise InputError(_in_the_way(path, changed))
    # An existing folder may be a mount, whose parent is another file system or is read-only.
    with _staging(path / kind if path.exists() else path, path, lambda staged: _move_in(staged, path, kind)) as staged:
        yield staged


@contextmanager
def output_files(paths: Sequence[Path], inputs: Inputs = ()) -> Iterator[list[Path]]:
    """Yield temporary paths with the same names, which take the place of these when the block ends well."""
    require_replaceable(paths, inputs)

    def publish(staged: Path) -> None:
        require_replaceable(paths)
        for path in paths:
            _replace_file(staged / path.name, Path(os.path.realpath(path)))

    with _staging(paths[0], paths[0], publish) as staged:
        yield [staged / path.name for path in paths]


@contextmanager
def output_file(path: Path, inputs: Inputs = ()) -> Iterator[Path]:
    with output_files([path], inputs) as [temporary]:
        yield temporary


def write_output(path: Path, text: str) -> None:
    with output_file(path) as temporary:
        write_text(temporary, text)


def require_writable(folder: Path) -> None:
    """For a command that writes single files into it, after its work."""
    with _staging(folder / "trial", folder, lambda staged: None):
        pass


def require_replaceable(paths: Sequence[Path], inputs: Inputs = ()) -> None:
    _refuse_inputs(paths, inputs)
    for path in paths:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device, and the result is one file. Give a file name.")
        if not is_free(path) and not _is_of_an_earlier_version(path):
            raise InputError(
                f"{path} was not written by ebtwas, or was changed since, so it is left alone. Move it, or give "
                "another --out."
            )


def is_free(path: Path) -> bool:
    """Whether nothing is lost if this file is replaced."""
    if not path.exists():
        return True
    if not path.is_file():
        return False
    real = Path(os.path.realpath(path))
    return path.stat().st_size == 0 or digest(path) in _read_listing(_file_listing(real))[""]


def set_aside(path: Path) -> None:
    """For a file in the place of ours, which may be the user's."""
    names = (path.with_name(f"{path.name}.earlier-{number}") for number in count(1))
    kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    log.warn(f"{path} may not be as ebtwas wrote it, so it is kept as {kept.name}.")


@contextmanager
def _staging(beside: Path, shown: Path, publish: Callable[[Path], None]) -> Iterator[Path]:
    try:
        staged = temporary_beside(Path(os.path.realpath(beside)))
        sweep(staged.parent)
        staged.mkdir()
    except OSError as error:
        raise InputError(f"{shown} cannot be written: {error.strerror}. Its folder must be writable.") from None
    try:
        yield staged
    except BaseException:
        shutil.rmtree(staged, ignore_errors=True)
        raise
    try:
        publish(staged)
    except (OSError, InputError) as error:
        with suppress(OSError):  # Under its temporary name it would be swept.
            staged = staged.rename(staged.with_name(f"ebtwas-finished-{uuid.uuid4().hex[:8]}"))
        reason = f"{shown} cannot be written: {error.strerror}." if isinstance(error, OSError) else str(error)
        raise InputError(f"{reason} The finished results are in {staged}.") from None
    shutil.rmtree(staged, ignore_errors=True)


def _refuse_inputs(paths: Iterable[Path], inputs: Inputs) -> None:
    read = {_identity(path) for path in inputs if path is not None}
    for path in paths:
        if _identity(path) in read:
            raise InputError(f"{path} is an input or a part of the run or the models. Give another --out.")


def _identity(path: Path) -> object:
    """A container may see one file under two mounts."""
    if not path.exists():
        return os.path.realpath(path)
    return path.stat().st_dev, path.stat().st_ino


def _in_the_way(folder: Path, names: Iterable[str]) -> str:
    return (
        f"{folder} has files that ebtwas did not write, or that may have changed since: {examples(names)}. They are "
        "left alone. Move them, or give another --out."
    )


def _read_listing(path: Path) -> defaultdict[str, set[str]]:
    """The digests that each file has had from us. The lists of version 0.3 and earlier have only names."""
    digests = defaultdict(set)
    if path.is_file():
        for line in path.read_text(encoding="utf-8", errors="replace").splitlines():
            name, _, value = line.partition("\t")
            digests[name].add(value)
    return digests


def _write_listing(folder: Path, kind: str, files: Iterable[tuple[str, str]]) -> None:
    write_text(folder / f".ebtwas-{kind}.txt", "".join(f"{name}\t{value}\n" for name, value in files))


def _earlier_files(folder: Path, kind: str) -> tuple[dict[str, str], list[str]]:
    """Of the earlier result, the digests of the unchanged files, and the names of the changed ones."""
    listing = result_listing(folder, kind)
    unchanged: dict[str, str] = {}
    changed: list[str] = []
    if listing is None:
        return unchanged, changed
    for name, digests in _read_listing(listing).items():
        file = folder / name
        if not file.is_file():
            continue
        is_older_than_its_list = "" in digests and file.stat().st_mtime_ns <= listing.stat().st_mtime_ns
        value = digest(file)
        is_linked = file.is_symlink() or (file.parent != folder and file.parent.is_symlink())
        if (value in digests or is_older_than_its_list) and not is_linked:
            unchanged[name] = value
        else:
            changed.append(name)
    return unchanged, changed


def _move_in(staged: Path, folder: Path, kind: str) -> None:
    entries = sorted(staged.rglob("*"))
    new = {str(file.relative_to(staged)): digest(file) for file in entries if file.is_file()}
    _write_listing(staged, kind, new.items())
    if not folder.exists():
        staged.rename(os.path.realpath(folder))
        return
    with locked(folder):
        old, _ = _earlier_files(folder, kind)
        if in_the_way := [name for name in new if name not in old and os.path.lexists(folder / name)]:
            raise InputError(_in_the_way(folder, in_the_way))
        # If the job is killed from here on, all that is left is known as ours, and is of one result.
        _write_listing(folder, kind, [*old.items(), *new.items()])
        for name in old:
            (folder / name).unlink()
        for subfolder in {(folder / name).parent for name in old} - {folder}:
            with suppress(OSError):  # The user may keep something in it.
                subfolder.rmdir()
        moved = []
        try:
            for entry in entries:
                target = folder / entry.relative_to(staged)
                if entry.is_dir():
                    target.mkdir(exist_ok=True)
                else:
                    moved.append((entry.rename(target), entry))
        except OSError:
            for target, entry in moved:
                target.rename(entry)
            raise
        _write_listing(folder, kind, new.items())


def _file_listing(path: Path) -> Path:
    """A single file's list has its digests without a name."""
    name = shortened(path.name)
    if name != path.name:
        name += hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
    return path.with_name(f".{name}.ebtwas.txt")


def _is_of_an_earlier_version(path: Path) -> bool:
    if _file_listing(Path(os.path.realpath(path))).exists():
        return False
    try:
        with open_bytes(path) as stream:
            return bool(EARLIER_FILE.match(stream.read(SEARCHED_BYTES)))
    except InputError:
        return False


def _replace_file(new: Path, path: Path) -> None:
    if not is_free(path):
        set_aside(path)
    # The list only grows, and before the file changes, so that jobs without a lock know each other's files.
    value = digest(new)
    if value not in _read_listing(_file_listing(path))[""]:
        with _file_listing(path).open("a", encoding="utf-8") as listing:
            listing.write(f"\t{value}\n")
    try:
        new.replace(path)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        shutil.copyfile(new, path)  # The file itself is a mount.
