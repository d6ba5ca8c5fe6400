"""Where released modules went. Pickles name the module of each class, so the old names must still import."""

import importlib
import sys

_MOVED = {
    "_logdet": "api.logdet",
    "_pencil": "api.pencil",
    "_solve": "api.solve",
    "_traces": "api.traces",
    "deep.scaling": "deep.migration",
    "gaussian": "api.gaussian",
    "moments.result": "common.estimate",
    "posterior": "prediction",
    "posterior.posterior": "api.posterior",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
