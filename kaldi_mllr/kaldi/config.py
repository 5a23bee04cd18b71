"""Configuration files: YAML, or Kaldi's ``--name=value`` lines."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from ..base import limits
from ..base.options import OptionGroup, convert, specs_of
from ..errors import KaldiMllrError, check_version
from .files import FileName
from .text import read_text

log = logging.getLogger(__name__)
VERSION = "1"
Setting = tuple[str, str | None]
# YAML refuses bytes of a legacy encoding, even in a comment: they pass as private characters.
_HIDE = {0xDC00 + byte: 0x10FE00 + byte for byte in range(128, 256)}
_SHOW = {hidden: byte for byte, hidden in _HIDE.items()}
_CURE = 'A configuration holds lines such as "method: full", or such as "--method=full".'


def split_flag(word: str) -> Setting:
    name, equals, value = word.removeprefix("--").partition("=")
    return name.strip().lower().replace("_", "-"), value.strip() if equals else None


def _yaml_settings(name: FileName, text: str) -> list[Setting]:
    import yaml

    try:
        depth = 0
        # Check the events first: nesting and aliases can make a small file very costly to load.
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.CONFIG_DEPTH or isinstance(event, yaml.AliasEvent):
                raise KaldiMllrError(f"{name} uses aliases or is nested too deeply.\n{_CURE}")
        # Nodes, not values: YAML would read the phone list 1:2:3 as the number 3723.
        root: Any = yaml.compose(text, yaml.BaseLoader)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        problem = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise KaldiMllrError(f"{name} is not valid YAML: {problem[:300]}\n{_CURE}") from error
    if root is None:
        return []
    if not isinstance(root, yaml.MappingNode):
        raise KaldiMllrError(f"{name} does not map names to values.\n{_CURE}")
    settings: list[Setting] = []
    for key, value in root.value:
        items = value.value if isinstance(value, yaml.SequenceNode) else [value]
        if not all(isinstance(node, yaml.ScalarNode) for node in [key, *items]):
            raise KaldiMllrError(f"{name}, line {key.start_mark.line + 1}: too nested.\n{_CURE}")
        flag, joined = split_flag(key.value)[0], ",".join(item.value for item in items)
        if any(flag == earlier for earlier, _ in settings):
            raise KaldiMllrError(f'{name}: "{flag}" is set twice.\nKeep one of the lines.')
        settings.append((flag, "" if joined in ("null", "~") else joined.translate(_SHOW)))
    return settings


def read_config(name: FileName) -> list[Setting]:
    text = read_text(name, limits.CONFIG_BYTES)
    lines = [line for raw in text.split("\n") if (line := raw.partition("#")[0].strip())]
    if lines and lines[0].startswith("--") and not lines[0].startswith("---"):
        if stray := [line for line in lines if not line.startswith("--")]:
            raise KaldiMllrError(f'{name}: "{stray[0][:60]}" is not an option.\n{_CURE}')
        settings = [split_flag(line) for line in lines]
    else:
        settings = _yaml_settings(name, text.expandtabs(2).translate(_HIDE))
    check_version(name, dict(settings).get("version", VERSION), VERSION)
    return [setting for setting in settings if setting[0] != "version"]


def values_of(settings: list[Setting], groups: Sequence[type[OptionGroup]]) -> dict[str, Any]:
    """The options that were set. Settings from ``--config`` files come first, so flags win."""
    specs, values = specs_of(groups), {}
    files = [text or "" for flag, text in settings if flag == "config"]
    if "" in files:
        raise KaldiMllrError("--config has no value.\nWrite --config=FILE.")
    sources = [(f"{name}: ", read_config(name)) for name in files]
    for where, pairs in [*sources, ("", [s for s in settings if s[0] != "config"])]:
        for flag, text in pairs:
            if flag == "verbose" and not re.fullmatch("-?[0-9]+", text or "1"):
                log.warning('%s--verbose="%s" has no effect; give 1, or -1 for quiet', where, text)
            # The entry point reads the last two. Scripts pass the first to every Kaldi program.
            if flag not in ("print-args", "verbose", "quiet"):
                values[flag.replace("-", "_")] = convert(specs, flag, text, where)
    return values
