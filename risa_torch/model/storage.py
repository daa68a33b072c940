"""The model file: safetensors, whose header holds a version, a JSON document and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.files import write_atomically

FORMAT = "risa-model"
VERSION = 4


def _checksum(tensors: dict[str, Tensor], document: str) -> str:
    digest = hashlib.sha256(document.encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        digest.update(value.flatten().view(torch.uint8).numpy().tobytes() if value.numel() else b"")
    return digest.hexdigest()


def write_model(path: str | os.PathLike[str], tensors: dict[str, Tensor], document: dict[str, Any]) -> None:
    """Write atomically: an earlier file at ``path`` survives any failure."""
    try:
        text = json.dumps(document)
    except (TypeError, ValueError) as cause:
        raise InputError(
            f"metadata cannot be stored ({cause}). Use only values that JSON can hold."
        ) from None
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    header = {"format": FORMAT, "version": str(VERSION), "document": text, "sha256": _checksum(tensors, text)}
    try:
        write_atomically(path, safetensors.torch.save(tensors, header))
    except OSError as cause:
        raise InputError(
            f"Cannot write {path}: {cause.strerror}. Choose a file in a folder that you can write."
        ) from None


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read and verify a file. Nothing in it is executed."""
    try:
        content = Path(path).read_bytes()
    except OSError as cause:
        raise InputError(f"Cannot read {path}: {cause.strerror}. Check the path.") from None
    try:
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
        if header["format"] != FORMAT:
            raise ValueError("another format")
        version = int(header["version"])
        if 1 <= version <= VERSION:
            tensors = safetensors.torch.load(content)
            if _checksum(tensors, header["document"]) == header["sha256"]:
                return tensors, json.loads(header["document"])
    except (ValueError, KeyError, TypeError, RuntimeError, safetensors.SafetensorError):
        raise damaged(path) from None
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {VERSION} that this release reads. "
            "Upgrade risa_torch."
        )
    raise damaged(path)


def damaged(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"{path} is damaged or is not a RISA model file. Restore it, or fit and save the model again."
    )
