"""Draws the README's picture, an automaton beside its estimator: python docs/make_front_picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import hyipa as hy
from hyipa.display.document import Grid, Heading
from hyipa.display.mathematics import latex_math

DOCS = Path(__file__).parent
WIDTH, HEIGHT, DIVIDE = 900, 345, 425
"""In points."""
BLUE, FONT, GAP = "#1f5c99", 11, 20


def typeset(run):
    """Matplotlib's own typesetter reads this much LaTeX."""
    pieces = (each if isinstance(each, str) else f"${latex_math(each)}$" for each in run)
    return "".join(pieces).replace(r"\frac", r"\dfrac").replace("'_", r"^{\prime}_")


def write(ax, x, y, text, **style):
    """Returns the text, and its width, ascent and descent."""
    artist = ax.text(x, y, text, **{"size": FONT, **style})
    box = artist.get_window_extent().transformed(ax.transData.inverted())
    return artist, box.width, box.y1 - y, y - box.y0


def draw_table(ax, grid, top):
    """Returns where it ends."""
    columns, widths = [[] for _ in grid.headings], [0.0 for _ in grid.headings]
    headings = [[heading] for heading in grid.headings]
    for row in [headings] * (len(headings) > 1) + list(grid.rows):
        style = {"color": "0.45", "size": FONT - 2} if row is headings else {}
        cells = [[write(ax, 0, 0, typeset(run), **style) for run in cell] for cell in row]
        baseline = top - max(cell[0][2] for cell in cells if cell)
        for position, cell in enumerate(cells):
            y = baseline
            for line, (artist, width, ascent, descent) in enumerate(cell):
                y -= ascent if line else 0
                artist.set_y(y)
                y -= descent + 4
                columns[position].append(artist)
                widths[position] = max(widths[position], width + GAP)
            top = min(top, y)
        top -= 4
    for position, column in enumerate(columns):
        plt.setp(column, x=DIVIDE + sum(widths[:position]))
    return top


def picture(model):
    figure = plt.figure(figsize=(WIDTH / 72, HEIGHT / 72))
    model.plot(figure.add_axes((0.01, 0.02, (DIVIDE - 40) / WIDTH, 0.86))).set_title("")
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(0, HEIGHT))
    ax.set_axis_off()
    write(ax, 14, HEIGHT - 24, "You declare an automaton", size=15, weight="bold")
    write(ax, DIVIDE, HEIGHT - 24, "hyipa derives its gradient estimator", size=15, weight="bold")
    ax.axvline(DIVIDE - GAP, 0.03, 0.97, color="0.85", linewidth=1)
    top = HEIGHT - 38
    for block in hy.derive(model)._document[1:]:
        if isinstance(block, Heading):
            write(ax, DIVIDE, top - 14, block.text, weight="bold", color=BLUE)
            top -= 23
        elif isinstance(block, Grid):
            top = draw_table(ax, block, top)
    return figure


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["mathtext.fontset"] = "cm"
    picture(hy.load(DOCS.parent / "dsl/fluid_queue.py")).savefig(DOCS / "pictures/front.png", dpi=130)
