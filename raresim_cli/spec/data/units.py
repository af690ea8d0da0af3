"""Currencies and other units, written before or after a number."""

import re
from typing import NamedTuple

_CODES = """
AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP BYN BZD CAD CDF CHF CLP CNY
COP CRC CUP CVE CZK DEM DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP FRF GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF
IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT
MOP MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SBD
SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST
XAF XCD XOF XPF YER ZAR ZMW
"""
_MONEY_WORDS = """
dollar euro pound sterling yen yuan franc rupee peso rand rouble ruble lira lei kr krone kroner krona kronor fr sfr rs
rp rm ft z\u0142 k\u010d \u0440\u0443\u0431 \u5186 \u5143 \uc6d0
"""
_MEASURES = """
ns us \u00b5s \u03bcs ms s sec msec second millisecond microsecond min minute h hr hour d day week month yr year
b kb mb gb tb kib mib gib byte bit bps kbps mbps gbps mm cm m km mi mile mg g kg t lb ml l w kw mw kwh mwh v hz db ppm
\u00b0 \u00b0c \u00b0f cent %
"""
CURRENCY_CODES = frozenset(_CODES.split())
_CURRENCIES = frozenset((_CODES.lower() + _MONEY_WORDS).split())
_KNOWN = _CURRENCIES | frozenset(_MEASURES.split())
_SYNONYMS = {
    "euro": "EUR",
    "\u20ac": "EUR",
    "\u00a3": "GBP",
    "US$": "USD",
    "US dollar": "USD",
    "US dollars": "USD",
    "dollar": "$",
}
_SYMBOL = "[$\u00a2-\u00a5\u0e3f\u20a0-\u20bf]"
_SIGN = re.compile(f"[A-Z]{{0,3}}{_SYMBOL}[A-Z]{{0,3}}")
_MULTIPLE = re.compile(r"[kKM]|MM|(?i:mn|mio|mrd|bn|tsd|(?:hundred|thousand|million|billion|trillion|lakh|crore)s?)")

_BLANK = "[ \u00a0\u202f\u2009]"
_LETTERS = r"[^\W\d_]"
_UNIT = rf"(?:[A-Z]{{0,3}}{_SYMBOL}(?:[A-Z]{{2,3}})?|%|\u00b0[CF]?|{_LETTERS}+(?:/{_LETTERS}+)?\.?)"
_DIGITS = r"[.,]?\d(?:[\d.,'\u2019 \u00a0\u202f\u2009]*[\d.,])?(?:[eE][-+]?\d+)?"
_AMOUNT = re.compile(
    rf"(?P<open>[-+(]?){_BLANK}*(?P<before>{_UNIT}(?: ?{_SYMBOL})?)??{_BLANK}*(?P<sign>[-+(]?){_BLANK}*"
    rf"(?P<digits>{_DIGITS}|(?i:inf|infinity)|[-\u2013\u2014])"
    rf"{_BLANK}*(?P<close>[-)]?){_BLANK}*(?P<after>US dollars?|{_UNIT})?{_BLANK}*(?P<end>\)?)"
)
_IS_NEGATIVE = {"": False, "+": False, "-": True, "()": True}
_LONGEST = 400
"""Margin: characters in an amount, over the 309 digits of the largest double. It bounds the pattern's work."""


class Amount(NamedTuple):
    digits: slice
    """Where in the cell the bare number stands, or the dash that stands for it."""
    negative: bool
    """By a minus on either side, or by an accountant's brackets."""
    unit: str
    """In one spelling; empty if there is none."""


def parse_amount(cell: str) -> Amount | None:
    """Any word may follow the number. Only a currency may precede it: `R12` and `INV 12` are ids."""
    if len(cell) > _LONGEST or not (match := _AMOUNT.fullmatch(cell)):
        return None
    before, after = (_spelling(match[side] or "") for side in ("before", "after"))
    signs = "".join(match.group("open", "sign", "close", "end"))
    if match["close"] == "-" and match["digits"][-1] in ".,":
        signs = signs[:-1]  # `120,-` is 120 and no cents
    elif (before or after) and "," in (match["digits"][0], match["digits"][-1]):
        return None  # `120,USD` is two cells
    two_units = before and after and not is_currency(after)
    if signs not in _IS_NEGATIVE or two_units or (before and before != "%" and not is_currency(before)):
        return None
    unit = " ".join(sorted({before, after} - {""}))
    return Amount(slice(*match.span("digits")), _IS_NEGATIVE[signs], unit)


def _spelling(unit: str) -> str:
    unit = unit.rstrip(".")
    singular = unit.lower().removesuffix("s")
    if len(singular) > 2 and singular in _KNOWN and (unit[1:].islower() or singular in _CURRENCIES):
        unit = singular  # shorter units keep their case: mW is not MW
    return _SYNONYMS.get(unit) or (unit.upper() if unit.upper() in CURRENCY_CODES else unit)


def is_currency(unit: str) -> bool:
    return all(word.lower() in _CURRENCIES or _SIGN.fullmatch(word) for word in unit.split(" "))


def is_known(unit: str) -> bool:
    """Whether a cell with this unit is surely an amount, as `120 ms` is and `2019 sales` is not."""
    return not unit or unit.lower() in _KNOWN or is_currency(unit)


def is_multiple(unit: str) -> bool:
    return bool(_MULTIPLE.fullmatch(unit))
