"""Icechunk repositories. One snapshot is read throughout, whatever is committed meanwhile."""

import asyncio
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest
from zarr.buffer import default_buffer_prototype

from gmrfdask._errors import InputError
from gmrfdask.io._extras import import_extra
from gmrfdask.io._location import Location
from gmrfdask.io.stores._base import Store
from gmrfdask.storage._retries import retried


@dataclass(frozen=True)
class Icechunk(Store):
    location: Location
    snapshot: str

    @classmethod
    def at_head(cls, location: Location) -> "Icechunk":
        return cls(location, retried(lambda: _repository(location).lookup_branch("main"))())

    @property
    def kind(self) -> str:  # type: ignore[override]
        return f", Icechunk snapshot {self.snapshot}"

    @retried
    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        span = OffsetByteRequest(start) if stop is None else RangeByteRequest(start, stop)
        whole = (start, stop) == (0, None)
        request = _session(self).store.get(key, default_buffer_prototype(), None if whole else span)
        return None if (value := asyncio.run(request)) is None else value.to_bytes()

    @retried
    def names(self, folder: str) -> list[str]:
        async def listed() -> list[str]:
            return [name async for name in _session(self).store.list_dir(folder)]

        return asyncio.run(listed())

    def versions(self, array: Any, complete: bool) -> object:
        return self.snapshot


@lru_cache(maxsize=8)
def _session(store: Icechunk) -> Any:
    return _repository(store.location).readonly_session(snapshot_id=store.snapshot)


def _repository(location: Location) -> Any:
    icechunk = import_extra("icechunk", "icechunk", f"{location} is an Icechunk repository")
    if "ICECHUNK_LOG" not in os.environ:
        icechunk.set_logs_filter("error")  # it warns readers, too, against concurrent commits
    storage, options = _storage(icechunk, location), location.options or {}
    # Icechunk's own retries last many minutes and pass over a 403, so ours replace them. Its
    # first request is made before it reads this setting, so one of ours goes ahead of it.
    location.afresh().is_zarr()
    once = icechunk.StorageSettings(retries=icechunk.StorageRetriesSettings(max_tries=1))
    config = icechunk.RepositoryConfig(storage=once)
    repository = icechunk.Repository.open(storage, config)
    if not (containers := repository.config.virtual_chunk_containers):
        return repository
    # The repository names the servers of its virtual chunks, so they get no credentials unasked.
    given = _s3_credentials(options.get("remote_options") or {"anon": True})
    access = {
        prefix: icechunk.s3_credentials(**given)
        if prefix.startswith("s3://")
        else icechunk.gcs_credentials(anonymous=True)
        if prefix.startswith(("gs://", "gcs://"))
        else None
        for prefix in (container.url_prefix for container in containers.values())
        if prefix.startswith(("s3://", "gs://", "gcs://", "http", "file://"))
    }
    credentials = icechunk.containers_credentials(access)
    return icechunk.Repository.open(storage, config, authorize_virtual_chunk_access=credentials)


def _storage(icechunk: Any, location: Location) -> Any:
    if not location.remote:
        return icechunk.local_filesystem_storage(location.path)
    scheme, _, rest = location.path.partition("://")
    if location.web and hasattr(icechunk, "http_storage"):
        return icechunk.http_storage(location.url)
    if scheme != "s3":
        raise InputError(
            f"{location} is an Icechunk repository, which is read from a disk or S3, or with "
            "Icechunk 2 from a web server. Copy it to a disk."
        )
    import fsspec.config

    options = fsspec.config.conf.get("s3", {}) | dict(location.options or {})
    client = options.get("client_kwargs") or {}
    endpoints = [options.get("endpoint_url"), client.get("endpoint_url")]
    endpoints += [os.environ.get(f"AWS_ENDPOINT_URL{service}") for service in ("_S3", "")]
    endpoint = next(filter(None, endpoints), None)
    regions = [
        client.get("region_name"),
        *map(os.environ.get, ("AWS_REGION", "AWS_DEFAULT_REGION")),
    ]
    bucket, _, prefix = rest.partition("/")
    return icechunk.s3_storage(
        bucket=bucket,
        prefix=prefix,
        endpoint_url=endpoint,
        region=next(filter(None, regions), "us-east-1"),  # as botocore assumes
        allow_http=str(endpoint).startswith("http://"),
        force_path_style=endpoint is not None,
        **_s3_credentials(options),
    )


def _s3_credentials(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of s3fs under Icechunk's names."""
    if options.get("anon"):
        return {"anonymous": True}
    names = {"key": "access_key_id", "secret": "secret_access_key", "token": "session_token"}
    given = {theirs: options[ours] for ours, theirs in names.items() if options.get(ours)}
    return given or {"from_env": True}
