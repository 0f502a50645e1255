"""A learned model on disk: NumPy's npz, with a format version."""

import zipfile
from pathlib import Path

import numpy as np

from slim_stream.errors import SlimError
from slim_stream.methods import method_of
from slim_stream.methods.interface import Model
from slim_stream.settings import LinkageSettings

MODEL_FORMAT = 2
_FORMAT_KEY = "slim_stream_model"


def write_model(model: Model, path: Path) -> None:
    arrays = {_FORMAT_KEY: np.array(MODEL_FORMAT), **model.to_arrays()}
    with path.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def read_model(settings: LinkageSettings) -> Model | None:
    """The model that ``--model`` names, if any."""
    path = settings.model
    if path is None:
        return None
    method = method_of(settings)
    if not method.learns:
        raise SlimError("--model is for --method likelihood; add that, or leave the model out")
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        if arrays.pop(_FORMAT_KEY) > MODEL_FORMAT:
            raise SlimError(f"{path} was saved by a newer slim-stream; upgrade, or save it again")
        return method.load_model(arrays)
    except OSError as error:
        raise SlimError(f"cannot read the model {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise SlimError(f"{path} is not a model; make one with link --save-model") from None
