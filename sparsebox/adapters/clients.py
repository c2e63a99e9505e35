"""Loading a client, with advice if it is missing or too old."""

import importlib
import re
from typing import Any


def load_client(package: str, oldest: str) -> Any:
    advice = f'sparsebox needs {package} {oldest} or later here: pip install "{package}>={oldest}"'
    try:
        module = importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        raise ImportError(advice, name=package) from None
    if _numbers(module.__version__) < _numbers(oldest):
        raise ImportError(f"{package} is at {module.__version__}, but {advice}", name=package)
    return module


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]
