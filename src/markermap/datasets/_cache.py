"""Find files in the cache folder, and download those that are missing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pooch
import requests
from tqdm import tqdm

_VARIABLE = "MARKERMAP_DATA_DIR"
_TIMEOUT_SECONDS = 30


class RemoteFile(NamedTuple):
    """A file at `base_url + name`, or else at one of the `mirrors`, cached as `folder/name`."""

    folder: str
    base_url: str
    name: str
    sha256: str | None = None
    mirrors: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        """Where the file is cached."""
        cache = Path(os.environ.get(_VARIABLE) or pooch.os_cache("markermap"))
        return cache.expanduser().absolute() / self.folder / self.name


def fetch(*sources: RemoteFile) -> None:
    """Make sure that the files are cached. If they all are, nothing is written and the network is not used."""
    missing = [source for source in sources if not source.path.exists()]
    for source in sources:
        # pooch would overwrite such a file, and it may be the user's own.
        if source not in missing and source.sha256 and pooch.file_hash(str(source.path)) != source.sha256:
            raise ValueError(f"{source.path} does not have the expected checksum. {_replacement_advice(source)}")
    for position, source in enumerate(missing):
        try:
            _download(source)
        except (OSError, ValueError) as error:
            steps = "".join(f"\n  {rest.base_url}{rest.name}\n    as {rest.path}" for rest in missing[position:])
            raise OSError(
                f"Could not download {source.name}: {error}\nTry again, or save by hand:{steps}\n"
                f"The environment variable {_VARIABLE} moves the cache folder."
            ) from error


def _download(source: RemoteFile) -> None:
    """Try each address in turn, and raise the first one's error if all fail."""
    errors = []
    for base_url in (source.base_url, *source.mirrors):
        store = pooch.create(source.path.parent, base_url, registry={source.name: source.sha256})
        try:
            store.fetch(source.name, downloader=_stream)
            return
        except (OSError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def _stream(url: str, target: str, _store: pooch.Pooch) -> None:
    """Write an address's content to a file. pooch's own downloader leaves its socket and bar open when it fails."""
    with requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        response.raise_for_status()
        size = int(response.headers.get("Content-Length", 0)) or None
        with open(target, "wb") as file, tqdm(total=size, unit="B", unit_scale=True) as bar:
            for chunk in response.iter_content(2**16):
                bar.update(file.write(chunk))


@contextmanager
def reading(source: RemoteFile) -> Iterator[Path]:
    """Yield a cached file's path, and name the file if reading fails: without a checksum, damage first shows here."""
    try:
        yield source.path
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"Could not read {source.path}: {error!r}. {_replacement_advice(source)}") from error


def _replacement_advice(source: RemoteFile) -> str:
    return f"Delete it to have it downloaded again, or replace it with {source.base_url}{source.name}"
