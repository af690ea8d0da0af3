"""The checks of `verify` as JUnit XML."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from raresim_cli.report.layout import printable


@dataclass(frozen=True)
class Check:
    spec: str
    row: str
    faults: list[str]
    skipped: str | None = None
    """Why the row's numbers were left out."""
    notes: Sequence[str] = ()
    """Changes that are no faults."""


def to_junit(checks: Sequence[Check]) -> bytes:
    root = Element("testsuites", _counts(checks), name="raresim verify")
    for spec, group in groupby(checks, lambda check: printable(check.spec)):
        members = list(group)
        suite = SubElement(root, "testsuite", _counts(members), name=spec)
        for check in members:
            case = SubElement(suite, "testcase", classname=spec, name=printable(check.row))
            if faults := [printable(fault) for fault in check.faults]:
                SubElement(case, "failure", message=faults[0]).text = "\n".join(faults)
            elif check.skipped:
                SubElement(case, "skipped", message=check.skipped)
            if check.notes:
                SubElement(case, "system-out").text = "\n".join(map(printable, check.notes))
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))


def _counts(checks: Sequence[Check]) -> dict[str, str]:
    failures = sum(bool(check.faults) for check in checks)
    skipped = sum(bool(check.skipped) and not check.faults for check in checks)
    return {"tests": str(len(checks)), "failures": str(failures), "errors": "0", "skipped": str(skipped)}
