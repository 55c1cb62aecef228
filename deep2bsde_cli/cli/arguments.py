"""Arguments as people type them, made into what Hydra accepts."""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from deep2bsde_cli.cli.equations import UserFiles
from deep2bsde_cli.errors import InputError, shorten, suggest

# Hydra's flags that show something and run nothing.
_SHOWING = ("--cfg", "--package", "--info", "--resolve", "--hydra-help")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


@dataclass(frozen=True)
class Arguments:
    overrides: list[str]
    multirun: bool
    showing: list[str]  # flags for Hydra, such as --cfg job
    files: UserFiles


def parse_arguments(words: list[str]) -> Arguments:
    parser = Parser(prog="d2bsde", add_help=False, allow_abbrev=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--package", "-p")
    topics = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=topics)
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--hydra-help", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    flags, rest = parser.parse_known_args(words)  # unlike Hydra's parser, this lets flags stand between overrides
    showing: list[str] = []
    for flag in _SHOWING:
        if value := getattr(flags, flag[2:].replace("-", "_")):
            showing += [flag] if value is True else [flag, value]
    if showing and not (flags.cfg or flags.info or flags.hydra_help):
        raise InputError(f"{showing[0]} only changes what --cfg shows. Add --cfg job.")
    files = UserFiles()
    overrides = [_rewrite(word, files) for word in rest]
    if flags.config_dir:
        if not Path(flags.config_dir).is_dir():
            raise InputError(f"--config-dir: {flags.config_dir} is not a folder. Check the path.")
        overrides.append(f"hydra.searchpath=[{quote(f'file://{Path(flags.config_dir).resolve()}')}]")
    multirun = flags.multirun or "hydra.mode=MULTIRUN" in overrides
    for override in map(parse_override, overrides):
        if override.is_sweep_override() and not multirun:
            raise InputError(
                f"{files.as_typed(override.input_line or '')}: several values make a sweep, which needs -m. "
                "Add -m, or give one value: decimals take a point, and lists square brackets."
            )
    return Arguments(overrides, multirun, showing, files)


def parse_override(text: str) -> Override:
    return OverridesParser.create().parse_override(text)


def quote(text: str) -> str:
    """Text as one value in Hydra's grammar, where only the backslashes before a quote are escapes."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), text) + "'"


def _rewrite(word: str, files: UserFiles) -> str:
    key, equals, value = word.partition("=")
    if word.startswith("-"):
        remedy = f"Settings are KEY=VALUE, without dashes. {suggest(key, ['--multirun', '--config-dir', *_SHOWING])}"
        raise InputError(f"unknown option {shorten(key)}. {remedy}")
    if not equals and not word.startswith("~"):
        raise InputError(f"{shorten(word)} is not a KEY=VALUE. Put no spaces around =, and quote a value with spaces.")
    if equals and not value.strip():
        raise InputError(f"{key}: it has no value. Write {key}=VALUE, with no space after the =.")
    if key == "equation" and not re.match(r"(glob|choice|sort|shuffle)\(", value):
        items = [value] if files.names_a_file(value) else map(_unquoted, _split(value))
        return f"{key}={','.join(map(files.option_for, items))}"
    is_path = key in ("hydra.run.dir", "hydra.sweep.dir")
    if not is_path:
        word = word.replace("−", "-")
    try:
        if not (is_path and parse_override(word).is_sweep_override()):
            parse_override(word)
            return word
    except HydraException as error:
        if not (is_path or re.fullmatch(r"\+*equation(\.\w+)+", key)):
            cause = str(error).splitlines()[0]
            raise InputError(f"{shorten(word)} cannot be read ({cause}). Write KEY=VALUE, as in runs=4.") from None
    # Paths and formulas hold signs that Hydra's grammar would need quoted.
    return f"{key}={','.join(map(quote, [value] if is_path else _split(value)))}"


def _split(value: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth, quoted = [""], 0, ""
    for letter in value:
        if letter == quoted or (letter in "'\"" and not items[-1]):
            quoted = "" if quoted else letter
        depth += 0 if quoted else (letter in "([") - (letter in ")]")
        if letter == "," and depth == 0 and not quoted:
            items.append("")
        else:
            items[-1] += letter
    return items


def _unquoted(item: str) -> str:
    return item[1:-1] if len(item) > 1 and item[0] == item[-1] and item[0] in "'\"" else item
