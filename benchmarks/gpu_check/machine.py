"""Tells the card and the versions. It runs before the build, so it does not import the package."""

import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys

import torch

from .parts import tell


def _said_by(*command: str) -> str:
    if not shutil.which(command[0]):
        return "absent"
    lines = subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip().splitlines()
    return lines[-1] if lines else "unknown"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


def main(device: torch.device) -> None:
    facts = {"card": "none: this is a rehearsal on the CPU, at tiny sizes, and its times mean nothing"}
    if device.type == "cuda":
        if (device.index or 0) >= torch.cuda.device_count():
            sys.exit(f"There is no GPU: torch {torch.__version__} finds none. To rehearse without one, add DEVICE=cpu.")
        card = torch.cuda.get_device_properties(device)
        facts = {
            "card": f"{card.name}, {card.total_memory / 2**30:.0f} GiB",
            "architecture": f"{card.major}.{card.minor}",
        }
        facts["driver"] = _said_by("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader")
    facts |= {
        "torch": torch.__version__,
        "torch's CUDA": str(torch.version.cuda),
        "nvcc": _said_by("nvcc", "--version"),
    }
    facts |= {"Python": platform.python_version(), "cores": str(os.cpu_count())}
    facts |= {name: _version(name) for name in ("numpy", "scipy", "gpytorch", "pytest", "pytest-xdist")}
    tell(**facts, commit=_said_by("git", "describe", "--always", "--dirty"))


if __name__ == "__main__":
    main(torch.device(sys.argv[1]))
