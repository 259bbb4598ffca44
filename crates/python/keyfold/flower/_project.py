"""Reads a Flower app's folder, with Flower's own rules."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from flwr.clientapp import ClientApp
from flwr.common import config as flower_config
from flwr.serverapp import ServerApp
from flwr.supercore.object_ref import load_app

from keyfold.errors import FileError, SettingError

_MAX_BYTES = 2**20


class Project:
    """An app's `pyproject.toml`, with overrides of its run config as `flwr run` takes them."""

    def __init__(self, folder: Path, overrides: Sequence[str]) -> None:
        self._folder = folder
        file = folder / "pyproject.toml"
        try:
            _check_size(file)
            project = flower_config.get_project_config(folder)
        except (OSError, ValueError, TypeError, RecursionError) as error:
            raise FileError(f"{file} is not that of a Flower app: {error}") from None
        self.name = str(project["project"]["name"])
        app = project["tool"]["flwr"]["app"]
        self._components = app["components"]
        self.run_config = flower_config.flatten_dict(app.get("config"))
        for key, value in parse_config("--run-config", overrides).items():
            if key not in self.run_config:
                known = ", ".join(self.run_config) or "nothing"
                raise SettingError(
                    f"the run config in {file} has no {key!r}, but: {known}"
                )
            self.run_config[key] = value

    def client_app(self) -> ClientApp:
        app: ClientApp = self._load("clientapp", ClientApp)
        return app

    def server_app(self) -> ServerApp:
        app: ServerApp = self._load("serverapp", ServerApp)
        return app

    def _load(self, component: str, kind: type) -> Any:
        reference = str(self._components.get(component))
        try:
            app = load_app(reference, SettingError, self._folder)
        except ModuleNotFoundError as error:
            raise SettingError(
                f"{reference} cannot be imported: {error}. Install the app's dependencies, as with"
                f" `pip install -e {self._folder}`"
            ) from None
        if not isinstance(app, kind):
            raise SettingError(
                f"the app's {component}, {reference}, is not a {kind.__name__}"
            )
        return app


def parse_config(flag: str, values: Sequence[str]) -> dict[str, Any]:
    """Reads pairs such as `epochs=2 data="rows.csv"`, or the path of a TOML file."""
    try:
        if odd := [it for it in values if "=" not in it and not it.endswith(".toml")]:
            raise ValueError(f"{odd[0]!r} has no =")
        for value in values:
            if value.endswith(".toml"):
                _check_size(Path(value))
        return flower_config.parse_config_args(list(values))
    except (click.ClickException, OSError, ValueError, RecursionError) as error:
        raise SettingError(
            f"{flag} takes pairs such as 'epochs=2 data=\"rows.csv\"', or a TOML file: {error}"
        ) from None


def _check_size(file: Path) -> None:
    """Flower reads a file whole, however large. It explains a missing one itself."""
    if file.exists() and not (file.is_file() and file.stat().st_size <= _MAX_BYTES):
        raise ValueError(f"it must be an ordinary file of at most {_MAX_BYTES:,} bytes")
