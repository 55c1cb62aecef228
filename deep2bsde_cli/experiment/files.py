"""Files that are either whole or absent, whenever the process or the machine stops."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from deep2bsde_cli.errors import InputError, StorageError, shorten
from deep2bsde_cli.experiment.layout import FAILURE, FORMAT

# safetensors gives its own temporary files this prefix too.
_TEMPORARY = ".tmp"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write, which then takes the place of `path` in one step."""
    temporary = path.with_name(f"{_TEMPORARY}-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        temporary.touch()
        mode = temporary.stat().st_mode
        yield temporary
        _flush(temporary)
        with suppress(OSError):  # a library may have made the file private; not every file system has modes
            temporary.chmod(mode)
        temporary.replace(path)
        with suppress(OSError):  # nor can every one flush a directory
            _flush(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove_temporaries(directory: Path) -> None:
    """What a killed writer left. Only for the holder of the directory's lock."""
    for path in directory.glob(f"{_TEMPORARY}*"):
        path.unlink(missing_ok=True)


def cannot_write(path: Path, error: Exception) -> StorageError:
    cause = getattr(error, "strerror", None) or error
    return StorageError(
        f"{path} cannot be written ({cause}). What was stored before is safe. "
        "Make room or allow writing, then try again: `d2bsde resume` goes on from there."
    )


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="")


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": FORMAT, **data}, indent=2) + "\n")


@contextmanager
def reading_json(path: Path) -> Iterator[dict[str, Any]]:
    """The file's content. A key that the block misses, or a value of the wrong type, counts as damage."""
    try:
        data = json.loads(path.read_bytes())
        if data["format"] > FORMAT:
            raise InputError(
                f"{path}: it has format {shorten(data['format'])}, and this release reads format {FORMAT}. "
                "Upgrade d2bsde."
            )
        yield data
    except InputError:
        raise
    except OSError as error:
        raise StorageError(f"{path} cannot be read ({error.strerror}).") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise StorageError(f"{path} is damaged: it is cut short, or was not written by d2bsde.") from None


def write_failure(directory: Path, reason: str, traceback: str = "") -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(directory, error) from None
    write_json(directory / FAILURE, {"reason": reason, "traceback": traceback})


def read_failure(directory: Path) -> str | None:
    if not (directory / FAILURE).exists():
        return None
    try:
        with reading_json(directory / FAILURE) as data:
            return str(data["reason"])
    except StorageError as error:
        return str(error)


def clear_failure(directory: Path) -> None:
    try:
        (directory / FAILURE).unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(directory / FAILURE, error) from None
