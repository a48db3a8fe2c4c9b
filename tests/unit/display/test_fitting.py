"""Formulas are cut to fit a page, and the pieces still say what the formula said."""

import random
import re

import pytest
import sympy as sp

from hyipa.display.document import Grid, Heading, Paragraph
from hyipa.display.fitting import Cases, Fitter, Sign, shared_out
from hyipa.display.latex import to_latex
from hyipa.display.tree import Joint
from hyipa.display.webpage import to_html

NAMES = sp.symbols("inflow leak gain k", positive=True)
POINT = dict(zip(NAMES, (0.7, 1.3, 0.4, 2.1), strict=True))


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice([*NAMES, sp.Rational(rng.randint(1, 9), rng.randint(1, 4))])
    a, b, c = (random_formula(rng, depth - 1) for _ in range(3))
    options = (a - b * c, -a * (b + c), a / (1 + b**2) / (2 + c**2), sp.sqrt(1 + a**2) - b, sp.cos(a) * b)
    return rng.choice(options)


def read_back(pieces):
    """As a reader takes them: a piece is one term or factor, unless it is a sum."""
    text = ""
    for piece in pieces:
        if isinstance(piece, Sign):
            text += piece.text.replace("·", "*") + ("" if piece.power is None else f"**({piece.power})")
        else:
            text += str(piece) if piece.is_Add else f"({piece})"
    return sp.sympify(text, locals={symbol.name: symbol for symbol in NAMES})


@pytest.mark.parametrize("seed", range(20))
def test_pieces_fit_and_keep_the_value(seed):
    formula, fitter = random_formula(random.Random(seed), 3), Fitter()
    pieces = fitter.fitted([formula], 14)
    assert fitter.widest(pieces) <= 14
    assert float(read_back(pieces).subs(POINT)) == pytest.approx(float(formula.subs(POINT)))


def test_what_fits_stays_whole_and_many_cases_are_stacked_as_text_is():
    x, k = NAMES[0], NAMES[3]
    assert Fitter().fitted(["so ", x / (1 + k)], 30) == ["so ", x / (1 + k)]
    (cases,) = Fitter().fitted([sp.Piecewise(*((i * k, x < i) for i in range(1, 40)), (0, True))], 100)
    assert isinstance(cases, Cases) and len(cases.rows) == 40
    assert cases.rows[-1] == ([0], ["otherwise"])


def test_narrow_columns_keep_their_room():
    assert shared_out([80, 10, 200, 5], 95) == [40, 10, 40, 5]


def test_a_long_name_may_break_and_stays_text():
    name = "<b>&_{" * 40
    document = [Heading(1, name), Grid([["a"], ["b"]], [[[[name]], [[sp.Symbol(name) / NAMES[0]]]]])]
    page, latex = to_html("title", document), to_latex(document)
    assert "<b>" not in page and page.replace("<wbr>", "").count("&lt;b&gt;&amp;_{" * 40) == 3
    assert page.count("<wbr>") == 2 * (len(name) - 1)
    assert latex.count(r"\allowbreak{}") == 3 * (len(name) - 1)
    assert len(re.findall(r"(?<!\\)\{", latex)) == len(re.findall(r"(?<!\\)\}", latex))


def test_a_table_runs_over_pages_unless_one_row_is_taller_than_a_page():
    lines = [[str(n)] for n in range(100)]
    assert r"\begin{longtable}" in to_latex([Grid([["n"]], [[[line]] for line in lines])])
    assert r"\begin{longtable}" not in to_latex([Grid([["n"]], [[lines]])])


def test_words_in_a_product_are_kept_apart():
    document = [Paragraph([NAMES[0] * NAMES[1] / NAMES[2], Joint(", "), NAMES[3] * sp.Symbol("x")])]
    assert r"\text{inflow} \cdot \text{leak}}{\text{gain}}$, $\displaystyle k\,x$" in to_latex(document)
    assert to_html("title", document).count("&#183;") == 1


def test_a_prime_is_not_raised_twice():
    page = to_html("title", [Grid([[sp.Symbol("x1'")]], [])])
    assert "&#8242;" in page and "<msub>" in page and "<msup>" not in page
