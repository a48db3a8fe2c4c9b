"""Reading a model from a Python file."""

import sys

import pytest

import hyipa as hy

HEADER = "import math\nimport hyipa as hy\nmodel = hy.Automaton('tank')\nlevel = model.state('level', 2)\n"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "tank.py"


@pytest.mark.parametrize("as_given", [str, lambda path: path])
def test_load_returns_the_model_and_skips_the_main_block(file, as_given):
    file.write_text(HEADER + "model.cost('area', rate=level)\nif __name__ == '__main__':\n    1 / 0\n")
    assert hy.simulate(hy.load(as_given(file)), 3).costs == {"area": 6}


def test_edited_file_is_read_again(file):
    for rate in (1, 2):
        file.write_text(HEADER + f"model.cost('area', rate={rate})\n")
        assert hy.simulate(hy.load(file), 1).costs == {"area": rate}


def test_file_may_import_its_neighbour_and_leaves_the_search_path_alone(file):
    file.with_name("tank_prices.py").write_text("PRICE = 7\n")
    file.write_text(HEADER + "from tank_prices import PRICE\nmodel.cost('bill', final=PRICE)\n")
    before = list(sys.path)
    model = hy.load(file)
    del sys.modules["tank_prices"]
    assert (hy.simulate(model, 1).costs, sys.path) == ({"bill": 7}, before)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.transition(when=level == 1)", "sympy.Eq"),
        ("model.transition(when=0 < level < 1)", r"as in \(a < x\) & \(x < b\)"),
        ("model.cost('c', rate=max(level, 0))", "sympy.Max"),
        ("model.cost('c', rate=math.sin(level))", "sympy.sin .* not math.exp, math.sin"),
        ("model.cost('c', rate=levle)", "Did you mean 'level'"),
        ("model.cost('c', rate=)", "SyntaxError"),
        ("model.cots('c')", "Did you mean 'cost'"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_failure_in_the_file_names_its_line(file, line, message):
    file.write_text(f"{HEADER}{line}\n")
    with pytest.raises(hy.ModelError, match=rf"\(tank.py, line 5\).*{message}"):
        hy.load(file)


@pytest.mark.parametrize(
    ("text", "fix"),
    [("model = 3", r"Add model = hy.Automaton"), ("import hyipa\ntank = hyipa.Automaton()", "Rename 'tank'")],
)
def test_file_without_a_model(file, text, fix):
    file.write_text(text)
    with pytest.raises(hy.ModelError, match=f"tank.py declares no automaton.*{fix}"):
        hy.load(file)


def test_missing_file_suggests_its_neighbour(file):
    file.write_text(HEADER)
    with pytest.raises(hy.ModelError, match=r"no model file.*Did you mean 'tank.py'"):
        hy.load(file.with_name("tnak.py"))


def test_folder_or_binary_file_is_refused(file):
    file.write_bytes(b"\x89PNG\x00\xff")
    for path in (file, file.parent):
        with pytest.raises(hy.ModelError, match="model file"):
            hy.load(path)
