"""The text that the command prints at the end of a study."""

from collections.abc import Collection

from dxtreme.io.paths import public
from dxtreme.study.analyses import analyses_of
from dxtreme.study.analysis import Outcome
from dxtreme.study.collecting import doubts_among
from dxtreme.study.spelling import with_spelling


def summarise(outcomes: list[Outcome]) -> str:
    """The text of the estimates and intervals. Doubts are only counted, as warnings follow."""
    place = f"Results are in {public(outcomes[0].inputs.study.output.path)}"
    if count := sum(len(outcome.doubts) for outcome in outcomes):
        place += f", with {count} doubt{'s' * (count > 1)}: see the warning{'s' * (count > 1)}."
    return "\n\n".join([*map(describe, outcomes), place])


def describe(outcome: Outcome) -> str:
    """The findings for one variable: a paragraph for each analysis that has something to say."""
    paragraphs = ("\n".join(each.summary(outcome)) for each in analyses_of(outcome.inputs.study))
    return "\n\n".join(filter(None, paragraphs))


def warning_lines(
    warned: list[Warning], outcomes: list[Outcome] | None, tables: Collection[str]
) -> list[str]:
    """A line for each doubt, which ends in its code, and for each other warning.

    The doubts are those that the output holds. Without outcomes, as after an error, they are
    those that were announced on the way.
    """
    doubts = [("", doubt) for doubt in doubts_among(warned)]
    if outcomes is not None:
        names = [f"{o.inputs.series.name}: " * (len(outcomes) > 1) for o in outcomes]
        doubts = [(name, d) for name, o in zip(names, outcomes, strict=True) for d in o.doubts]
    lines = [f"{name}{with_spelling(str(d), tables)} [{d.code}]" for name, d in doubts]
    others = dict.fromkeys(str(each) for each in warned if not doubts_among([each]))
    told = {str(doubt) for _, doubt in doubts}
    lines += [with_spelling(text, tables) for text in others if text not in told]
    return [f"warning: {line}" for line in lines]
