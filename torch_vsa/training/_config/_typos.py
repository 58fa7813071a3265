"""Turns Hydra's errors about a mistyped command into one line that suggests the fix."""

import re

from hydra.errors import MissingConfigException, OverrideParseException

from ._keys import KEYS, MODULE_ARGS, did_you_mean, nearest_key, unknown_key

_EXTRAS = {"joblib": "sweeps", "submitit": "cluster", "optuna": "search"}


def explain_flag(arguments: list[str], unknown: list[str]) -> str:
    """Explains arguments that Hydra's parser does not recognise, such as ``--L 3``."""
    flag = next((word for word in unknown if word.startswith("-")), None)
    if flag is None:  # There were keys both before and after a flag.
        return "Put flags such as -m before all keys, as in -m N=8,16 L=3."
    key, _, value = flag.lstrip("-").partition("=")
    following = arguments[arguments.index(flag) + 1 :] if flag in arguments else []
    if not value and following and not re.match("--|-[a-z]|.*=", following[0]):
        value = following[0]
    return (
        f"{flag} is not a flag, and settings have no dashes. {did_you_mean(key, value or 'true')}"
    )


def explain(error: Exception, arguments: list[str]) -> str:
    text = str(error)
    if isinstance(error, OverrideParseException):
        return _explain_syntax(error.override, arguments)
    if isinstance(error, MissingConfigException) and error.options:
        if match := re.fullmatch(r"data/(.*\..*)", str(error.missing_cfg_file)):
            return f"data is gaussian or vectors, not a file. {did_you_mean('data.path', match[1])}"
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        for plugin, extra in _EXTRAS.items():
            if name.startswith(plugin) and not any(plugin in known for known in error.options):
                return f"{group}={name} needs a plugin. In the checkout: pip install '.[{extra}]'"
        return f"There is no {group}={name}. Choose from {', '.join(error.options)}."
    if match := re.search(r"To append to your config use \+([^=]+)=(.*)", text):
        key, value = match.groups()
        if key in KEYS and key.startswith("data."):
            return f"{key} is only read with data=vectors. Add that setting."
        if key.startswith(MODULE_ARGS):
            return f"A subclass's arguments need a leading +. Did you mean +{key}={value}?"
        if key.startswith("trainer.") and nearest_key(key) is None:
            return (
                "An option that conf/trainer does not list needs a leading +. Did you mean "
                f"+{key}={value}?"
            )
        if key.startswith("hydra.") and nearest_key(key) is None:
            return f"{key} is not a setting. To list Hydra's settings, pass --cfg hydra instead."
        return unknown_key(key, value)
    if match := re.search(r"Either remove \+ prefix: '(.*)'", text):
        return f"This setting already exists, so it needs no +. Did you mean {match[1]}?"
    if match := re.match("(?:Ambiguous value for argument|Sweep parameters) '(.*)'", text):
        return f"{match[1]} is a sweep. Put -m before the keys."
    return " ".join(re.split("Config search path|full_key:", text)[0].split())


def _explain_syntax(word: str, arguments: list[str]) -> str:
    key, equals, value = word.partition("=")
    following = arguments[arguments.index(word) + 1 :] if word in arguments else []
    if word.endswith(",") and following and "=" not in following[0]:
        joined = re.match(r"(\S+, )*\S+", " ".join([word, *following]))
        assert joined is not None
        return (
            "A list of values must not contain spaces. Did you mean -m "
            f"{joined[0].replace(' ', '')}?"
        )
    if equals and (fix := re.sub(r"[,;]\s*(?=\+?[\w.]+=|$)", " ", word).strip()) != word:
        return f"Separate settings with spaces only. Did you mean {fix}?"
    if equals and key and value:
        return f"Hydra cannot read {word}. For text, use two kinds of quotes: \"{key}='{value}'\""
    values = [each.lstrip("=") for each in following if each != "="]
    example = did_you_mean(key, values[0] if values else "VALUE")
    return f"Settings are written KEY=VALUE, without spaces, but got {word!r}. {example}"
