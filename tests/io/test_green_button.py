"""Green Button XML, and the guards on all XML."""

import re
import zipfile

import numpy as np
import pytest

from npil_jax.errors import InputError
from npil_jax.io.reader import inspect
from npil_jax.meters.flags import unpack_estimated

START = 1_717_225_200  # 2024-06-01 00:00 in California.
USE = [100 * (7 * n % 11 + 1) for n in range(48)]
SUN = [100 * (5 * n % 7 + 1) for n in range(48)]


def tags(**children):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in children.items())


def entry(kind, content="", address="", *related, title=""):
    links = [("self", address), *(("related", href) for href in related)]
    head = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in links if href) + tags(title=title)
    return f'<entry>{head}<content><{kind} xmlns="http://naesb.org/espi">{content}</{kind}></content></entry>'


def reading(number, values, *, point=1, seconds=3600, start=START, quality=None, **facts):
    """Return the entries of a meter reading, its type and its block."""
    address = f"UsagePoint/{point}/MeterReading/{number}"
    facts = {"accumulationBehaviour": 4, "flowDirection": 1, "powerOfTenMultiplier": 0, "uom": 72} | facts
    rows = [
        (tags(ReadingQuality=tags(quality=quality[n])) if n in (quality or {}) else "")
        + tags(timePeriod=tags(duration=seconds, start=start + n * seconds), value=value)
        for n, value in enumerate(values)
    ]
    return [
        entry("MeterReading", "", address, f"{address}/IntervalBlock", f"ReadingType/{number}"),
        entry("ReadingType", tags(**facts), f"ReadingType/{number}"),
        entry(
            "IntervalBlock", "".join(tags(IntervalReading=row) for row in rows), f"{address}/IntervalBlock/1"
        ),
    ]


def feed(*entries, offset=-28_800, summer=3600):
    clock = entry("LocalTimeParameters", tags(dstOffset=summer, tzOffset=offset))
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{clock}{"".join(entries)}</feed>'


DELIVERED, RECEIVED = reading(1, USE), reading(10, SUN, flowDirection=19)
BOTH = feed(*DELIVERED, *RECEIVED)
SPELLINGS = {
    "plain": BOTH,
    "prefixes": re.sub(r"<(/?)", r"<\1ns1:", BOTH).replace("xmlns=", "xmlns:ns1="),
    "indented": '\n<?xml version="1.0"?>\n<!-- Usage -->\n<!DOCTYPE feed>' + BOTH.replace("><", ">\r\n  <"),
    "utf-16": ('<?xml version="1.0" encoding="UTF-16"?>' + BOTH).encode("utf-16"),
    "falsely utf-16": '<?xml version="1.0" encoding="UTF-16"?>' + BOTH,
    "types last and swapped": feed(*DELIVERED[::2], *RECEIVED[::2], RECEIVED[1], DELIVERED[1]),
    "blocks first": feed(DELIVERED[2], RECEIVED[2], *RECEIVED[:2], *DELIVERED[:2]),
    "no links": re.sub("<link[^>]*>", "", BOTH),
    "no links, types after": re.sub("<link[^>]*>", "", feed(*DELIVERED[::-1], *RECEIVED[::-1])),
    "one address for both": feed(*DELIVERED, *reading(1, SUN, flowDirection=19)),
    "multipliers by the day": feed(
        *reading(1, [1000 * value for value in USE[:24]], powerOfTenMultiplier=-3),
        *reading(2, [value // 100 for value in USE[24:]], start=START + 86_400, powerOfTenMultiplier=2),
        *RECEIVED,
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(look, spelling):
    inspection = look(SPELLINGS[spelling])
    frame = inspection.frame
    assert frame.attrs["kinds"] == {"delivered (Wh)": "energy", "received (Wh)": "energy"}
    assert frame.index[0].isoformat() == "2024-06-01T00:00:00-07:00"
    np.testing.assert_array_equal(frame.T, [USE, SUN])
    assert not inspection.warnings


def test_a_zipped_download_with_the_customers_details(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, text in (("Usage.xml", BOTH), ("Retail_Customer.xml", feed()), ("style.xslt", "<a/>")):
            archive.writestr(name, text)
    np.testing.assert_array_equal(inspect(tmp_path / "a.zip").frame.T, [USE, SUN])


def test_usage_points_and_units(look):
    points = [
        entry("UsagePoint", "", f"UsagePoint/{n}", title=name) for n, name in ((1, "House"), (12, "Barn"))
    ]
    entries = [*reading(2, SUN, point=12), *DELIVERED, *reading(3, SUN, uom=38, accumulationBehaviour=12)]
    frame = look(feed(*points, *entries)).frame
    assert frame.attrs["kinds"] == {
        "Barn delivered (Wh)": "energy",
        "House delivered (Wh)": "energy",
        "House delivered (W)": "level",
    }
    np.testing.assert_array_equal(frame.T, [SUN, USE, SUN])


def test_two_readings_that_disagree_are_two_channels(look):
    np.testing.assert_array_equal(look(feed(*DELIVERED, *reading(2, SUN))).frame.T, [USE, SUN])


@pytest.mark.parametrize(("values", "kind"), [(np.cumsum(USE), "register"), (USE, "energy")])
def test_a_register_has_to_rise(look, values, kind):
    inspection = look(feed(*reading(1, values, accumulationBehaviour=1)))
    assert list(inspection.frame.attrs["kinds"].values()) == [kind]
    assert bool(inspection.warnings) == (kind == "energy")


def test_days_and_bills_beside_intervals_are_other_tables(look):
    days = reading(2, range(1, 91), seconds=86_400, start=START - 88 * 86_400)
    text = feed(*days, *reading(3, [7, 8], seconds=30 * 86_400), *DELIVERED)
    inspection = look(text)
    assert list(inspection.frame.iloc[:, 0]) == USE
    assert "'daily', 'billing'; --table" in inspection.warnings[0]
    assert list(look(text, table="daily", tz="UTC").frame.iloc[:, 0]) == list(range(1, 91))


def test_estimates_are_flagged(look):
    frame = look(feed(*reading(1, USE, quality={2: 8, 3: 9, 4: 17, 5: 0, 6: 14}))).frame
    assert list(frame.iloc[:, 0]) == USE
    assert list(
        np.flatnonzero(unpack_estimated(frame.attrs["estimated"]["delivered (Wh)"], frame.index))
    ) == [2, 3]


@pytest.mark.parametrize(
    ("clock", "first"),
    [
        ({"offset": -25_200, "summer": 0}, "00:00-07:00"),
        ({"offset": -18_000}, "03:00-04:00"),
        ({"offset": -5}, "07:00+00:00"),
    ],
)
def test_the_feed_gives_the_zone(look, clock, first):
    assert look(feed(*DELIVERED, **clock)).frame.index[0].isoformat(timespec="minutes")[11:] == first


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'<!DOCTYPE feed [<!ENTITY e0 "ha">{LAUGHS}]><feed>&e9;</feed>', "entities"),
        (f'<!DOCTYPE feed [<!ENTITY e0 "ha">{LAUGHS}]><feed>&e9;</feed>'.encode("utf-16"), "entities"),
        ("<a>" * 100_000, "nested over"),
        (BOTH[:-500], "cut short"),
        (BOTH.replace("<value>100<", "<value>1oo<"), "not a number"),
        (feed(entry("UsagePoint")), "no interval readings"),
        (
            re.sub("<link[^>]*>", "", feed(DELIVERED[1], RECEIVED[1], DELIVERED[2], RECEIVED[2])),
            "does not link",
        ),
        ("<rss><channel/></rss>", "neither Green Button"),
    ],
    ids=range(8),
)
def test_refusals(look, text, message):
    with pytest.raises(InputError, match=message):
        look(text)


@pytest.mark.parametrize("declaration", ['[<!ENTITY other SYSTEM "{}">]', 'SYSTEM "{}"'])
def test_no_other_file_is_read(look, write, declaration):
    other = write('<!ENTITY other "4242">' if declaration.startswith("SYSTEM") else "4242", "other.txt")
    text = f"<!DOCTYPE feed {declaration.format(other.as_uri())}>" + BOTH.replace(">100<", ">&other;<")
    with pytest.raises(InputError, match=r"entit(y|ies)"):
        look(text)
