"""The verbs `report` and `new`."""

import re
import shlex
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

import hyipa as hy
from dsl_models import DSL

MARKUP = "</math><script>document.title=1</script><img src=x>&amp;$_"
AWKWARD = f"""\
import hyipa as hy
name = {MARKUP!r}
model = hy.Automaton(name)
x = model.state(name + "x", hy.Uniform(0, 0.5))
model.mode(name, flow={{x: model.parameter(name + "p", 2.0)}})
model.transition(when=x >= 1, stop=True, name=name)
model.cost(name + "c", final=hy.t)
"""
SECTIONS = ["Automaton", "Estimator", "Sample path", "Gradients", "Bias", "Reproducing this page"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], {}
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags and data.strip():
            self.texts.setdefault(self.tags[-1], []).append(data)


def report(command, file, options="--horizon 10 --paths 50"):
    status, _, error = command(f"report --output page.html {options}", file)
    assert status == 0, error
    return Page(Path("page.html").read_text("utf-8"))


def test_a_page_holds_every_section_and_loads_nothing(command):
    page = report(command, DSL / "delayed_switch.py", "--horizon 10 --seed 1")
    assert page.texts["h2"] == SECTIONS
    assert [address[:11] for address in page.addresses] == ["data:image/"] * 2
    assert {"θ", "τ", "Uniform"} <= set(page.texts["mi"]) and "mfrac" in page.tags
    assert {"d cost/d theta", "consistent"} <= set(page.texts["td"])
    assert f"hyipa {hy.__version__}, Python" in " ".join(page.texts["p"])


def test_the_command_on_a_page_gives_that_page_again(command):
    page = report(command, DSL / "fluid_queue.py")
    first = Path("page.html").read_bytes()
    assert command("", *shlex.split(page.texts["pre"][0])[1:])[0] == 0
    assert Path("page.html").read_bytes() == first


def test_a_bias_is_named_at_the_top_only_if_the_gradient_shown_is_ipa_s(command):
    Path("count.py").write_text(
        "import hyipa as hy\nmodel = hy.Automaton()\n"
        "a = model.parameter('a', 0.5)\n"
        "model.cost('over', final=hy.indicator(model.state('x', hy.Uniform(0, 1)) > a))\n"
    )
    paragraphs = report(command, "count.py", "--seed 1").texts["p"]
    assert not any(each.startswith("Warning") for each in paragraphs)
    # Too few paths for the estimate's own probe, so IPA stays.
    Path("count.py").write_text(Path("count.py").read_text().replace("final=", "final=a + "))
    paragraphs = report(command, "count.py", "--seed 1 --paths 2").texts["p"]
    assert paragraphs[0].startswith("Warning: d over/d a is biased")


def test_names_stay_text(command):
    Path("awkward.py").write_text(AWKWARD)
    page = report(command, "awkward.py")
    assert ("script" in page.tags, page.tags.count("img")) == (False, 2)
    assert page.texts["title"] == page.texts["h1"] == [MARKUP]
    assert f"{MARKUP}p" in page.texts["mi"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_reads_names_as_text(command, tmp_path):
    Path("awkward.py").write_text(AWKWARD)
    report(command, "awkward.py")
    flags = [
        "--headless",
        "--no-sandbox",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}/b",
    ]
    browser = ["chromium", *flags, "--dump-dom", (tmp_path / "page.html").as_uri()]
    page = Page(
        subprocess.run(browser, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    )
    assert (page.texts["title"], page.texts["h2"], page.tags.count("img")) == ([MARKUP], SECTIONS, 2)


def test_a_network(command):
    page = report(command, DSL / "intersection.py")
    assert page.texts["h2"] == SECTIONS
    assert {"Component main road", "Component side road"} <= set(page.texts["h3"])


def test_the_page_must_be_html(command):
    status, _, error = command("report --output model.py", DSL / "fluid_queue.py")
    assert (status, "End its name with .html" in error) == (2, True)


def test_the_starter_model_and_the_commands_that_it_suggests_run(command):
    status, out, _ = command("new", 'my "tank"')
    model = hy.load('my "tank".py')
    # The buffer fills at t = 2: the cost is 10 theta - theta^2 / 2 + 20 (10 - theta).
    path = hy.simulate(model, 10, signals={"inflow": hy.Trace([0], [2.05])})
    assert (status, model.name, path.gradient["cost"]["theta"]) == (0, 'my "tank"', pytest.approx(-12))
    assert [command("", *shlex.split(line))[0] for line in re.findall("  hyipa (.*)", out)] == [0, 0, 0]


def test_new_overwrites_nothing(command):
    Path("tank.py").write_text("mine")
    status, _, error = command("new tank")
    assert (status, "exists" in error, Path("tank.py").read_text()) == (2, True, "mine")
