"""A flat folder of files, on this machine or in S3."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.system.files import write_atomically

_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


class LocalFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(os.path.expanduser(path))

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

        self.prefix = uri[len("s3://") :].strip("/")
        self.bucket = bucket = self.prefix.partition("/")[0]
        if not bucket or ":" in bucket or "@" in bucket or "?" in self.prefix:
            # The URI is not quoted back, as it may hold a key.
            raise OsdlError(
                "An S3 location is written s3://BUCKET/FOLDER, with no keys or settings in it. "
                "Put those in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
            )
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        with self.explained():
            self.files = fs.S3FileSystem(
                endpoint_override=endpoint or None,
                region=region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket)),
                connect_timeout=5,
                request_timeout=30,
                retry_strategy=fs.AwsDefaultS3RetryStrategy(max_attempts=3),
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
            reason = str(error)
            for variable in _SECRET_VARIABLES:
                if secret := os.environ.get(variable):
                    reason = reason.replace(secret, "***")
            raise OsdlError(
                f"Cannot use {self}: {reason.rstrip('.')}. Check that the bucket exists, and check the AWS "
                "credentials, AWS_REGION and AWS_ENDPOINT_URL."
            ) from None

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


def is_s3(location: str | Path) -> bool:
    return str(location).lower().startswith("s3://")


def open_folder(location: str | Path) -> Folder:
    if is_s3(location):
        return S3Folder(str(location))
    scheme, is_uri, _ = str(location).partition("://")
    if is_uri and scheme.isalnum():
        raise OsdlError(f"osdl cannot open {scheme}:// addresses. Give a local path, or an s3:// address.")
    return LocalFolder(location)
