"""`fewsense check`"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from fewsense.cli import serving
from fewsense.cli.console import JsonFlag, print_json, tell
from fewsense.cli.run import Source
from fewsense.cli.serving import option
from fewsense.errors import InputError
from fewsense.text import listing

if TYPE_CHECKING:
    from fewsense.recording.checkup import Finding

_MOST_OTHERS_SHOWN = 40


def check(
    source: Source,
    broker: serving.BrokerFlag = None,
    duration: Annotated[
        float | None, option("Listen this long.", "10 to 60, by the model's step", "S")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Show what each sensor sends, or why nothing came. Exits 1 if a chosen one is unusable."""
    serving.prepare()
    from fewsense.recording.checker import Checker
    from fewsense.runtime.config.config_file import load_deployment

    if duration is not None and not 0 < duration < float("inf"):
        raise InputError("--duration must be a number above zero.")
    checker = Checker(*load_deployment(source, broker=broker), duration)
    tell(f"Listening to {checker.link.address} for {'' if duration else 'up to '}{checker.seconds:g} s.")
    serving.serve(checker.run(), checker.stop)
    findings, notes = checker.findings, list(dict.fromkeys(event.message for event in checker.checkup.events))
    failed = [finding.sensor for finding in findings if finding.chosen and not finding.ok]
    if json:
        print_json(
            {
                "ok": not failed,
                "seconds": checker.listened,
                "sensors": list(map(asdict, findings)),
                "notes": notes,
            }
        )
    else:
        _print_report(findings, notes, failed)
    raise typer.Exit(1 if failed else 0)


def _print_report(findings: "list[Finding]", notes: list[str], failed: list[str]) -> None:
    chosen = [finding for finding in findings if finding.chosen]
    others = sorted(
        (f for f in findings if not f.chosen), key=lambda finding: finding.ok and not finding.warning
    )
    for title, some in (
        ("Not chosen, but used as spares and by audits:", others[:_MOST_OTHERS_SHOWN]),
        ("Chosen:", chosen),
    ):
        if some:
            print(title, *map(_described, some), sep="\n")
        if some is not chosen and len(others) > len(some):
            print(f"  … and {len(others) - len(some):,} more, which --json lists.")
    for note in notes:
        print(f"Note: {note}")
    usable = f"{len(chosen) - len(failed)} of {len(chosen)} chosen sensors gave a usable reading"
    rest = f", and {sum(finding.ok for finding in others):,} of the other {len(others):,}" if others else ""
    print(f"{usable}{rest}." + (f" Not usable: {listing(failed)}." if failed else ""))


def _described(finding: "Finding") -> str:
    from fewsense.cli.record_view import span_text

    facts = [] if finding.value is None else [f"{finding.value:.6g} {finding.unit}".strip()]
    if finding.period:
        facts.append(f"every {span_text(finding.period)}")
    elif finding.value is not None:
        facts.append("heard once" if finding.readings else "retained")
    if finding.skew is not None:
        facts.append(f"skew {finding.skew:+,.2f} s")
    mark = (
        "FAIL"
        if not finding.ok
        else "old?"
        if finding.warning and not finding.readings
        else "far "
        if finding.warning
        else "ok  "
    )
    lines = [f"  {mark} {finding.sensor}{': ' * bool(facts)}{', '.join(facts)}", f"topic    {finding.topic}"]
    if finding.payload is not None:
        lines.append(f"payload  {finding.payload}")
    for words in filter(None, (finding.problem, finding.warning, finding.suggestion)):
        lines.append(words[0].upper() + words[1:] + "." * (not words.endswith("?")))
    return "\n       ".join(lines)
