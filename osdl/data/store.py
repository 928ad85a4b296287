"""A flat folder of files, on this machine or in S3."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.system import s3
from osdl.core.system.files import local_path, url_scheme, write_atomically
from osdl.core.system.s3 import is_s3


class LocalFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = local_path(path)

    def __str__(self) -> str:
        return str(self.path)

    def names(self) -> list[str]:
        """What the folder holds: nothing, if there is no such folder."""
        return sorted(os.listdir(self.path)) if self.path.is_dir() else []

    def is_file(self) -> bool:
        return self.path.exists() and not self.path.is_dir()

    def read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def write(self, name: str, content: bytes) -> None:
        write_atomically(self.path / name, content)

    def delete(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)


class S3Folder:
    def __init__(self, uri: str) -> None:
        from pyarrow import fs

        self.bucket, key = s3.bucket_and_key(uri)
        self.prefix, endpoint = f"{self.bucket}/{key}".rstrip("/"), s3.chosen_endpoint()
        with self.explained():
            self.files = fs.S3FileSystem(
                endpoint_override=endpoint,
                region=s3.chosen_region() or ("us-east-1" if endpoint else fs.resolve_s3_region(self.bucket)),
                connect_timeout=s3.CONNECT_SECONDS,
                request_timeout=s3.REQUEST_SECONDS,
                retry_strategy=fs.AwsDefaultS3RetryStrategy(max_attempts=s3.ATTEMPTS),
            )

    def __str__(self) -> str:
        return f"s3://{self.prefix}"

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except (OSError, ValueError) as error:
            raise s3.explained_fault(str(self), error) from None

    def names(self) -> list[str]:
        from pyarrow import fs

        with self.explained():
            found = self.files.get_file_info(fs.FileSelector(self.prefix, allow_not_found=True))
        # Arrow lists a missing bucket as it does an empty folder.
        if not found and self._kind_of(self.bucket) == fs.FileType.NotFound:
            raise OsdlError(
                f"Cannot use {self}: there is no bucket '{self.bucket}'. Check its name or create it, and check "
                "AWS_REGION and AWS_ENDPOINT_URL."
            )
        return sorted(entry.base_name for entry in found)

    def is_file(self) -> bool:
        from pyarrow import fs

        return self._kind_of(self.prefix) == fs.FileType.File

    def _kind_of(self, path: str) -> Any:
        try:
            return self.files.get_file_info(path).type
        except OSError:  # such as a role that may list only its own folder
            return None

    def read(self, name: str) -> bytes:
        with self.explained(), self.files.open_input_stream(f"{self.prefix}/{name}") as stream:
            return stream.read()

    def write(self, name: str, content: bytes) -> None:
        with self.explained(), self.files.open_output_stream(f"{self.prefix}/{name}") as stream:
            stream.write(content)

    def delete(self, name: str) -> None:
        with self.explained(), suppress(FileNotFoundError):
            self.files.delete_file(f"{self.prefix}/{name}")


Folder = LocalFolder | S3Folder


def open_folder(location: str | Path) -> Folder:
    if is_s3(location):
        return S3Folder(str(location))
    if scheme := url_scheme(location):
        raise OsdlError(f"osdl cannot open {scheme}:// addresses. Give a local path, or an s3:// address.")
    return LocalFolder(location)
