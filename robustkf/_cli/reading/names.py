"""What a column's name suggests."""

import re


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


def _word(words: str) -> re.Pattern[str]:
    """Matches a name that has one of these words."""
    return _pattern(rf"(?:.*[\W_])?(?:{words})(?:[\W_].*)?")


TIME_WORD = _word(
    "time|date|datetime|timestamp|epoch|unix|ts|when|year|yyyy|yy|yr|month|week|day"
    "|datum|zeit|uhrzeit|zeitstempel|fecha|hora|heure|jahr"
)
EVENT = _word(r"max\w*|min(imum)?|peak|high|low")
START = _word(r"start\w*|from|begin\w*|von")
# Numbers under these names may count time.
COUNTER = _pattern(
    r"(time|date|datetime|timestamp|epoch|year|month|week|day|hour|period|step|t|ds|index)"
    r"([ _]?[(\[].*|_m?s|_stamp)?|ts|unix.*|doy|dec(imal)?[ _]?(date|year)|elapsed.*|seconds"
)
ROW_NUMBER = _pattern(
    r"#|n[or]?\.?|num(ber)?|rec(ord)?s?|row|line|idx|seq\w*|sample|scan|obs|unnamed: 0"
)
ID = _pattern(r"(.*[ _])?id|(?-i:.*[a-z](Id|ID))|(site|station)[ _]?n[or]\.?|sku|stn")
CODE = _pattern(r"(.*[ _])?(cd|code|flag|qc|status)|qc_.*")
YEAR = _pattern(r"(?:[XYF]|FY ?|YR)?(\d{4})(?:\.0)?(?: \[YR\d{4}\])?")  # as the name of a column
_PARTS = {
    "year": "year|yr|yy|yyyy|jahr|année|annee|año|ano|anno|jaar|rok",
    "quarter": "quarter|qtr|quartal|q",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|maand",
    "week": "week|wk|woche|kw",
    "day": "day|dy|dd|tag|jour|día|dia|giorno|dag",
    "yearday": "doy|jday|day.?of.?year|julian.?day|day",
    "hour": "hour|hr|hh|he|hour.?(?:ending|beginning)|stunde|heure|hora|ora|uur",
    "minute": "minute|min|mn|mi|mm",
    "second": "second|sec|ss",
}
PARTS = {part: _pattern(rf"(?:{words})(?:[ _]?[(\[].*)?") for part, words in _PARTS.items()}
DOUBTFUL_PART = _pattern("min|mm|q|sec")
SLOT = _pattern(r"(settlement[ _]?)?(period|interval)|slot")  # of a day, counted from 1
# The cells of a row of units, formats or statistics under the names
UNIT = _pattern(
    r"[(\[].*[)\]]|\d+[sdn]|[-=*_]+|.*[%°µ²³].*|\w{1,4}/\w{1,4}\^?\d?|(?:yy|dd|mm|hh)[-dmyhs/.: ]*"
    r"|(?:(?-i:[kmchMG]?[mgslVAWJ]|[CFK])|[kmh]?(?:Wh|Pa|Hz|bar)|deg\w*|ts|rn|avg|smp|tot|h|hrs?|hours?|mins?|sec"
    r"|days?|yr|mo|dy|mn|ppm|ppb|psi|rpm|ft|cfs|mph|eur|usd|unit(?:less|s)?|count|utc"
    r"|number|string|double)\d?"
)
