"""What an app's strategy would have put into its messages, as one of the campaign's settings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from keyfold.errors import SettingError

SETTING = "keyfold_flower"
_VERSION = 1


@dataclass(frozen=True)
class Layout:
    """The defaults are those of Flower's strategies, and hold in a campaign without the setting."""

    arrays_key: str = "arrays"
    config_key: str = "config"
    #: For each array in the app's order, its place among the sorted names. Empty if it is not known.
    order: list[int] = field(default_factory=list)
    #: What each round adds to the other settings for training. The last holds from then on.
    train: list[dict[str, Any]] = field(default_factory=list)
    #: Likewise each round's whole config for evaluating. Without any, that is the other settings.
    evaluate: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """Reads a campaign's settings, which the server may have made up."""
        given = settings.get(SETTING, {"version": _VERSION})
        if not isinstance(given, dict) or given.get("version") != _VERSION:
            raise SettingError(
                f"the campaign's setting {SETTING} is not of version {_VERSION}: upgrade Keyfold"
            )
        layout = cls(
            **{it.name: given[it.name] for it in fields(cls) if it.name in given}
        )
        keys = [layout.arrays_key, layout.config_key]
        kinds: list[tuple[Any, type]] = [
            (keys, str),
            (layout.order, int),
            (layout.train, dict),
            (layout.evaluate, dict),
        ]
        if not all(_is_list(*it) for it in kinds) or sorted(layout.order) != list(
            range(len(layout.order))
        ):
            raise SettingError(
                f"the campaign's setting {SETTING} is damaged: export the app again"
            )
        return layout

    def setting(self) -> dict[str, Any]:
        return {SETTING: {"version": _VERSION, **asdict(self)}}

    def names(self, model: Mapping[str, Any]) -> list[str] | None:
        """The model's names in the app's order, if that is known."""
        names = sorted(model)
        return (
            [names[it] for it in self.order] if len(self.order) == len(names) else None
        )

    def train_config(self, settings: Mapping[str, Any], number: int) -> dict[str, Any]:
        common = {key: value for key, value in settings.items() if key != SETTING}
        return common | _of_round(self.train or [{}], number)

    def evaluate_config(
        self, settings: Mapping[str, Any], number: int
    ) -> dict[str, Any]:
        if not self.evaluate:
            return self.train_config(settings, number)
        return _of_round(self.evaluate, number)


def _of_round(configs: list[dict[str, Any]], number: int) -> dict[str, Any]:
    return dict(configs[min(number, len(configs)) - 1])


def _is_list(value: object, kind: type) -> bool:
    return isinstance(value, list) and all(isinstance(it, kind) for it in value)
