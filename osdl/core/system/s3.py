"""S3 addresses, their errors, and copying one file to S3 or from it."""

import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from osdl.core.errors import OsdlError

CONNECT_SECONDS, REQUEST_SECONDS, ATTEMPTS = 5, 30, 3
# A `Path` that was made from an address has lost one of its two slashes.
_SCHEME = re.compile(r"s3:(/+|$)", re.IGNORECASE)
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


def is_s3(location: str | os.PathLike[str]) -> bool:
    return bool(_SCHEME.match(str(location)))


def bucket_and_key(location: str | os.PathLike[str]) -> tuple[str, str]:
    bucket, _, key = _SCHEME.sub("", str(location), count=1).partition("/")
    if not bucket or ":" in bucket or "@" in bucket or "?" in bucket + key:
        # The address is not quoted back, as it may hold a key.
        raise OsdlError(
            "An S3 location is written s3://BUCKET/PATH, with no keys or settings in it. "
            "Put those in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
        )
    return bucket, key


def chosen_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


def chosen_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or None


def explained_fault(address: str, error: Exception) -> OsdlError:
    """What the user is told of a failed request, with no credential in it."""
    reason = str(error)
    for variable in _SECRET_VARIABLES:
        if secret := os.environ.get(variable):
            reason = reason.replace(secret, "***")
    return OsdlError(
        f"Cannot use {address}: {reason.rstrip('.')}. Check that the bucket exists, and check the AWS "
        "credentials, AWS_REGION and AWS_ENDPOINT_URL."
    )


class S3File:
    """One object. boto3 abandons an upload that fails, so a reader sees the whole file or the earlier one."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.bucket, self.key = bucket_and_key(location)

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}"

    @contextmanager
    def _client(self) -> Iterator[Any]:
        from boto3.exceptions import Boto3Error
        from boto3.session import Session
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError, ClientError

        retries = {"total_max_attempts": ATTEMPTS}
        config = Config(connect_timeout=CONNECT_SECONDS, read_timeout=REQUEST_SECONDS, retries=retries)
        try:
            client = Session().client("s3", chosen_region(), endpoint_url=chosen_endpoint(), config=config)
            with closing(client):
                yield client
        except OsdlError:
            raise
        except (Boto3Error, BotoCoreError, ClientError, ValueError) as error:
            raise explained_fault(str(self), error) from None

    @property
    def is_file_address(self) -> bool:
        return bool(self.key) and not self.key.endswith("/")

    def check_bucket(self) -> None:
        """Refuse a bucket that is missing or out of reach."""
        with self._client() as client:
            try:
                client.head_bucket(Bucket=self.bucket)
            except client.exceptions.ClientError as error:
                if _status(error) == 404:
                    raise OsdlError(f"Cannot use {self}: there is no bucket '{self.bucket}'. Create it.") from None
                # Any other refusal says little, as a role may write to a bucket that it may not look at.

    def upload(self, stream: BinaryIO) -> None:
        with self._client() as client:
            client.upload_fileobj(stream, self.bucket, self.key)

    def download(self, file: Path) -> bool:
        """Returns whether there is such an object."""
        with self._client() as client:
            try:
                client.download_file(self.bucket, self.key, str(file))
            except client.exceptions.ClientError as error:
                if _status(error) != 404:
                    raise
                return False
        return True


def _status(error: Any) -> int | None:
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
