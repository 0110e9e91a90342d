from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as jr
from jaxrel.study.deck import read_deck
from support import ROOT

SAMPLE = ROOT / "jaxrel/examples/random2/NORMAL.INP"
FREE = "".join(" ".join(line.split()) + "\n" for line in SAMPLE.read_text().splitlines())
FORMS = {
    "free": FREE,
    "the manual's listing": "1234567890" * 4 + "\n" + FREE.replace("\n2", "\n\n2"),
    "D exponents and CRLF": FREE.replace("E", "d").replace("\n", "\r\n"),
    "commas": FREE.replace(" ", ","),
    "decimal commas": FREE.replace(".", ","),
    "semicolons": FREE.replace(".", ",").replace(" ", ";"),
    "title and comments": "Pore study\n" + FREE.replace("\n", "  ! note 1\n"),
    "plain numbers": FREE.replace("6.2E+02 6.2E+01", "620 62").replace("1 40", "1.0 4.0E+01"),
    "touching fields": FREE.replace("28.0E-01 1.4E-01", "2.800000E+001.400000E-01"),
    "exponent without E": FREE.replace("2.20E-11", "2.20-11"),
    "blank INIT": SAMPLE.read_text().replace(" 21    0", " 21     "),
}


def test_the_sample_deck():
    deck = read_deck(SAMPLE)
    assert (deck.seed, deck.samples, deck.nodes, deck.max_iterations, deck.iopt) == (
        1,
        40,
        21,
        30,
        2,
    )
    assert (deck.alpha, deck.tolerance, deck.warnings) == (5, 1e-4, [])
    assert list(deck.moments.values()) == [
        (2.8, 0.14),
        (3e-4, 45e-6),
        (2.2e-11, 2.2e-12),
        (620, 62),
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_sample(study, form):
    assert read_deck(study(FORMS[form])) == read_deck(SAMPLE)


def test_implied_decimals_follow_fortran_and_say_so(study):
    deck = read_deck(study(FREE.replace("28.0E-01 1.4E-01", f"{28000:12}{1400:12}")))
    assert replace(deck, warnings=[]) == read_deck(SAMPLE)
    assert "read as 2.8, 0.14" in deck.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("30\n2\n", "30\n", "found 6 lines"),
        ("28.0E-01 1.4E-01", "2.8", "line 2: expected 2"),
        ("28.0E-01 1.4E-01", "2,8", "line 2: expected 2"),
        ("300.0E-06", "3OO.0E-06", "line 3: expected 2"),
        ("2.20E-11", "-2.2E-11", "line 4: C needs a mean above 0"),
        ("21 0", "20 0", "line 6: NODE must be odd"),
        ("30\n2", "30\n5", "line 7: IOPT"),
        ("1 40", "1 40.5", "line 1: NTOT"),
    ],
)
def test_mistakes_name_their_line(study, old, new, words):
    with pytest.raises(jr.InputError, match=words):
        read_deck(study(FREE.replace(old, new)))


@given(st.integers(0, len(FREE)), st.text("0123456789.,;E-+ \n\tx", max_size=6))
def test_a_damaged_deck_is_read_or_refused(tmp_path_factory, place, noise):
    path = tmp_path_factory.mktemp("deck") / "deck"
    path.write_text(FREE[:place] + noise + FREE[place + 2 :])
    try:
        outcome = read_deck(path).nodes % 2 == 1
    except jr.InputError as error:
        outcome = str(path) in str(error)
    assert outcome
