"""Folders and archives, opened down to the files in them."""

from pathlib import Path


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file())
