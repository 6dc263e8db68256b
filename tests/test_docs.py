"""The examples in the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import memjax as mj

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
POPULATION = ROOT / "docs" / "gallery" / "population.md"
FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """List the Python blocks, each padded so that a traceback gives its lines in the page."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """Give the fragment that GitHub makes of each heading."""
    headings = re.findall(r"^#+ +(.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    target = page.parent / unquote(link.path) if link.path else page
    return target.exists() and (not link.fragment or target.suffix != ".md" or link.fragment in anchors(target))


def runnable(page):
    """Each page compiles systems of its own, and those of the gallery fit them too."""
    marks = [pytest.mark.exhaustive] if page.parent.name == "gallery" else [pytest.mark.slow] * (page.parent != ROOT)
    return pytest.param(page, marks=marks, id=page.name)


def run(page):
    namespace = {"__name__": "__main__"}
    # Readers have JAX's default promotion, not the strict one of the other tests.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for source in examples(page):
            exec(compile(source, str(page), "exec"), namespace)
    return SimpleNamespace(**namespace)


@pytest.mark.parametrize("page", [runnable(page) for page in PAGES if examples(page) and page != POPULATION])
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    if page.parent.name == "gallery":
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.slow
def test_the_population_study_finds_the_maximum_of_the_exact_likelihood(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(mj.FitWarning, match="In 12 of 96 steps"):
        page, effects = run(POPULATION), np.linspace(-6, 6, 201)

    def loss(values):
        absorption, clearance, spread, error = values
        total, rates = 0, clearance * np.exp(spread * effects)[:, None, None]
        for dose, times, ts, ys in zip(page.doses, page.times, page.ts, page.ys, strict=True):
            z = np.log(ys / (page.blood(absorption, rates, dose, times, ts))) / error
            logs = np.where(ys > page.LIMIT, stats.norm.logpdf(z) - np.log(error * ys), stats.norm.logcdf(z))
            total -= special.logsumexp(logs.sum(1) + stats.norm.logpdf(effects), b=effects[1] - effects[0])
        return total

    values, errors = (np.array(list(each.values())) for each in (page.fit.values, page.fit.stderr))
    exact = optimize.minimize(lambda z: loss(values + errors * z), np.zeros(4))
    np.testing.assert_allclose(exact.x, 0, atol=0.5)
    assert page.fit.log_likelihood == pytest.approx(-exact.fun, abs=0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    links = [urlsplit(link) for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", text)]
    assert [link.geturl() for link in links if not link.scheme and not resolves(page, link)] == []
