"""Checkpoints and models on disk."""

from pathlib import Path

from safetensors import SafetensorError

from deep2bsde_cli.errors import StorageError
from deep2bsde_cli.experiment.files import cannot_write, replacing
from deep2bsde_cli.state import State, from_file, to_file


def write_state(path: Path, state: State) -> None:
    try:
        with replacing(path) as temporary:
            to_file(state, temporary)
    except SafetensorError as error:
        raise cannot_write(path, error) from None


def read_state(path: Path, device: str = "cpu") -> State:
    """Raises StorageError if the content is damaged, and OSError if the file cannot be opened."""
    path.open("rb").close()  # safetensors reports every such error as a missing file
    try:
        return from_file(path, device)
    except (SafetensorError, ValueError):
        raise StorageError(f"{path} is damaged: it is cut short, or was not written by d2bsde.") from None
