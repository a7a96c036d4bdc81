"""Samples on disk. docs/surrogates.md describes the format, which later releases must read."""

import json
import os
from pathlib import Path

import numpy as np

from ..atomic import write_atomically

_FORMAT, _VERSION = "jaxtensor samples", 1


class Journal:
    """A file that only grows, so that a kill can spoil no more than its unfinished last line."""

    def __init__(self, path: Path, names: tuple[str, ...], description: str) -> None:
        self._path = path
        self._subject = {"names": list(names), "description": description}

    def read(self) -> tuple[np.ndarray, list[str]]:
        """Each sample's point and value in a row, and its tag. Starts the file if there is none."""
        try:
            data = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise ValueError(f"{self._path}: cannot be read: {error.strerror}.") from None
        if not data:
            header = {"format": _FORMAT, "version": _VERSION} | self._subject
            write_atomically(self._path, data := json.dumps(header).encode() + b"\n")
        *lines, unfinished = data.split(b"\n")
        self._check_header(lines[0] if lines else b"")
        rows = np.empty((len(lines) - 1, len(self._subject["names"]) + 1))
        tags = []
        for number, (row, line) in enumerate(zip(rows, lines[1:], strict=True), 2):
            try:
                cells = list(json.loads(line))
                tags.append(cells.pop() if isinstance(cells[-1], str) else "")
                row[:] = np.reshape(cells, row.shape)
            except (ValueError, TypeError, IndexError):
                row[:] = np.nan
            if not np.isfinite(row).all():
                raise ValueError(f"{self._path}: line {number} is damaged. Delete that line.")
        self._torn_at = len(data) - len(unfinished) if unfinished else None
        return rows, tags

    def append(self, points: np.ndarray, values: np.ndarray, tag: str) -> None:
        rows = [row + [tag] * bool(tag) for row in np.column_stack([points, values]).tolist()]
        try:
            if self._torn_at is not None:
                os.truncate(self._path, self._torn_at)
                self._torn_at = None
            with self._path.open("ab") as file:
                file.write("".join(json.dumps(row) + "\n" for row in rows).encode())
        except OSError as error:
            raise ValueError(f"{self._path}: cannot be written: {error.strerror}.") from None

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise ValueError(f"{self._path}: this is not a file of samples. Choose another name.")
        if header.get("version") != _VERSION:
            raise ValueError(f"{self._path}: the samples are in a newer format. Upgrade jaxtensor.")
        for key, wanted in self._subject.items():
            if header.get(key) != wanted:
                raise ValueError(
                    f"{self._path}: the samples are of another function, with {key} "
                    f"{header.get(key)!r:.200}. Choose another name."
                )
