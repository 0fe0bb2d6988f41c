"""Commands that say so when a flag's value would be dropped, because the flag is given again."""

import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand, TyperOption


class CarefulApp(typer.Typer):
    """All its commands warn of repeated flags: through the context's `obj`, if that is set."""

    def command(self, *arguments: Any, **settings: Any) -> Callable[[Any], Any]:
        return super().command(*arguments, cls=_CarefulCommand, **settings)


class _CarefulCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Scripts override a flag by giving it again, so the last value still wins."""
        _, loose_words, parameters = self.make_parser(ctx).parse_args(list(args))
        for parameter, count in Counter(parameters).items():
            if count > 1 and isinstance(parameter, TyperOption) and not parameter.multiple:
                warn_of_repeat(parameter.opts[0], count, ctx.obj)
        if loose_words and any(
            isinstance(each, TyperOption) and each.multiple for each in parameters
        ):
            ctx.fail(
                f"Got the unexpected extra argument {loose_words[0]!r}. Repeat a flag for each of "
                "its values, and put quotes around a glob, as in --reviews '*.csv'."
            )
        return super().parse_args(ctx, args)


def warn_of_repeat(flag: str, count: int, warn: Callable[[str], None] | None = None) -> None:
    """The values are not shown, since one may be a secret."""
    text = f"{flag} is given {count} times; only the last counts."
    if warn:
        warn(text)
    else:
        print(f"WARNING: {text}", file=sys.stderr)
