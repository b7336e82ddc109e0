"""The report as a reader uses it, in Chromium, opened from a file."""

import shutil

import numpy as np
import pandas as pd
import pytest
from cohorts import noted, with_gaps
from planted import planted
from playwright.sync_api import sync_playwright

import fabdask
from fabdask._result.summary_lines import q_value

pytestmark = pytest.mark.slow

DATA, FACTORS = planted()
DATA = with_gaps(DATA, 0.02)
SYMBOLS = {"G3": "Anxa3", "G4": "Anxa30", "G5": "Twin", "G6": "Twin", "G7": "=1+1"}
TRAITS = pd.DataFrame({"weight": FACTORS[:, 0], "sex": ["F", "M"] * 40, "age": FACTORS[:, 1]}, DATA.index)
FLAGS = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=FLAGS)


@pytest.fixture
def page(browser):
    """Any message in the console, any error and any request for another file fails the test."""
    page, complaints = browser.new_page(viewport={"width": 1200, "height": 800}), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.stack))
    page.on("request", lambda request: request.is_navigation_request() or complaints.append(request.url))
    yield page
    page.close()
    assert complaints == []


@pytest.fixture(scope="module")
def result():
    return noted(DATA, gene_labels=SYMBOLS, tile_size=60)[0]


@pytest.fixture(scope="module")
def found(result):
    return fabdask.modules(result, DATA)


@pytest.fixture(scope="module")
def address(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("browser") / "report.html"
    fabdask.report(result, path, data=DATA, traits=TRAITS, gene_sets={"first": DATA.columns[:20]})
    return path.as_uri()


def rows(page, table):
    read = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return page.locator(f"#{table} tbody tr").evaluate_all(read)


def dots(page, place):
    """The centres of the dots, with y rising upwards."""
    read = "dots => dots.map(dot => [dot.cx.baseVal.value, -dot.cy.baseVal.value])"
    return np.array(page.locator(f"{place} circle.dot").evaluate_all(read))


def heading(page):
    return page.locator("#view h1").text_content()


def downloaded(page, name):
    with page.expect_download() as download:
        page.get_by_role("button", name=f"Download CSV of {name}").press("Enter")
    return pd.read_csv(download.value.path())


def test_the_keyboard_alone_leads_to_a_genes_module_partners_and_traits(page, address, result, found):
    page.goto(address)
    page.keyboard.press("Tab")
    page.keyboard.type("ANXA3")
    assert page.get_by_role("listbox").get_by_role("option").all_text_contents() == ["Anxa3 G3gene", "Anxa30 G4gene"]
    page.keyboard.press("Enter")
    assert heading(page) == "Anxa3 G3"
    module, links = found.labels["G3"], found.traits(TRAITS).query("q <= 0.05")
    said = page.locator("#gene-modules p").first.text_content()
    assert f"module M{module} ({found.table.genes[module]} genes)" in said
    assert [trait for trait in TRAITS if trait in said] == links[links.module == module].trait.tolist() == ["weight"]
    r = DATA.corr()["G3"].drop("G3")
    strongest = r.abs().nlargest(10).index
    expected = [[gene, f"{r[gene]:.3f}", q_value(result.q_fab.loc["G3", gene].item())] for gene in strongest]
    assert [[row[0].split()[-1], *row[1:3]] for row in rows(page, "partners")[:10]] == expected

    for _ in range(40):
        page.keyboard.press("Tab")
        if page.locator(":focus").get_attribute("aria-pressed") == "false":
            break
    page.keyboard.press("Space")
    assert page.url.endswith(f"#gene=G3&partner={strongest[1]}")
    page.reload()
    values, drawn = DATA[["G3", strongest[1]]].dropna(), dots(page, "#partner-plot")
    assert len(drawn) == len(values)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(r[strongest[1]], abs=0.002)
    assert "raw" in page.locator("#partner-plot").text_content()

    page.keyboard.press("/")
    page.keyboard.type("twin")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    assert heading(page) == "Twin G6"
    page.go_back()
    assert heading(page) == "Anxa3 G3"


def test_a_mistyped_name_gets_near_ones_and_a_pasted_link_opens(page, address):
    page.goto(address)
    search, suggestions = page.locator("#search"), page.locator("header .suggestions")
    search.fill("axna3")
    assert suggestions.text_content().startswith("No such name. Did you mean:Anxa3 G3")
    search.fill("zzzzzz")
    assert suggestions.text_content().startswith("No tested gene has this name")
    search.press("Escape")
    assert suggestions.is_hidden()
    search.fill("C:/elsewhere/report.html#module=m1")
    search.press("Enter")
    assert heading(page) == "Module M1"
    page.goto(f"{address}#gene=Anxa4")
    page.locator("#view").get_by_role("link", name="Anxa3", exact=True).click()
    page.get_by_role("button", name="Copy link").click()
    assert page.locator(".copied code").text_content() == "report.html#gene=G3"
    page.get_by_role("link", name="Overview").click()
    assert page.locator("#summary").is_visible()


def test_a_modules_view_and_its_tables(page, address, found):
    module = found.labels["G3"]
    page.goto(f"{address}#module=M{module}")
    members = found.genes[found.genes.module == module].membership.sort_values(ascending=False)
    saved = downloaded(page, f"Genes of M{module}")
    assert saved["Gene id"].tolist() == members.index.tolist()
    np.testing.assert_allclose(saved.Membership, members, atol=0.00051)
    assert "'=1+1" in saved.Gene.tolist()
    assert rows(page, "module-sets")[0][:3] == ["first", "20", "20"]
    assert page.locator(".network a").count() == 16 <= page.locator(".network .edge").count()
    eigengene = np.corrcoef(found.eigengenes[module], TRAITS.weight)[0, 1]
    assert np.corrcoef(dots(page, "#eigengene-plot").T)[0, 1] == pytest.approx(eigengene, abs=0.002)

    page.locator("#tabs").get_by_role("link", name="Traits").click()
    tests, table = found.traits(TRAITS), page.locator(".data-table", has=page.locator("#broad-traits"))
    titles = table.locator("th").all_text_contents()
    for direction in (1, -1):
        table.get_by_role("button", name="r", exact=True).press("Enter")
        shown = [float(row[titles.index("r")]) for row in rows(page, "broad-traits")]
        np.testing.assert_allclose(shown, np.sort(tests.r)[::direction], atol=0.0051)
    table.get_by_role("searchbox").fill("WEIGHT q < 0.05")
    saved = downloaded(page, table.locator("table").get_attribute("aria-label"))
    assert saved[["Module", "Trait"]].to_numpy().tolist() == [[f"M{module}", "weight"]]


def test_the_first_page_draws_the_samples_and_sorts_its_tables(page, address):
    page.goto(address)
    assert page.locator("#scatters svg").count() == 8
    assert len(dots(page, "#sample-picture")) == 80
    page.locator("#sample-picture select").select_option("sex")
    fills = page.locator("#sample-picture .dot").evaluate_all("dots => dots.map(dot => dot.getAttribute('fill'))")
    assert pd.Series(fills).value_counts().tolist() == [40, 40]
    assert page.locator("#sample-picture .legend span").all_text_contents() == ["F", "M"]
    page.locator("#top").get_by_role("button", name="q", exact=True).dblclick()
    q = [float(row[-1]) for row in rows(page, "top")]
    assert q == sorted(q, reverse=True) != sorted(q)


def test_a_fine_module_and_its_broad_one_lead_to_each_other(page, tmp_path, without_pictures):
    data = pd.concat([planted()[0], planted(seed=1)[0].add_prefix("x")], axis=1)
    result = noted(data)[0]
    fine = fabdask.modules(result, data, detail="fine")
    fabdask.report(result, tmp_path / "report.html", data=data)
    number = fine.table.index[fine.table.broad_module >= 0][0]
    gene, broad = fine.labels.index[fine.labels == number][0], fine.table.broad_module[number]
    page.goto(f"{(tmp_path / 'report.html').as_uri()}#gene={gene}")
    page.locator("#gene-modules p").nth(1).get_by_role("link").click()
    assert heading(page) == f"Fine module M{number}"
    assert {row[0] for row in rows(page, "module-genes")} <= set(fine.labels.index[fine.labels == number])
    page.locator(".facts").get_by_role("link", name=f"M{broad}").click()
    assert heading(page) == f"Broad module M{broad}"
    assert page.locator("#view").get_by_role("link", name=f"fine M{number}", exact=True).count() == 1


def test_names_with_markup_stay_text_and_fit_a_phone(page, tmp_path, hostile_names):
    names = [*hostile_names, "</script><b>x", "a&partner=b#c %41+", "constructor"]
    data = DATA.set_axis([*names, *DATA.columns[len(names) :]], axis=1)
    traits, sets = pd.DataFrame(FACTORS, data.index, names[:3]), dict.fromkeys(names, data.columns[:30])
    path = tmp_path / "report.html"
    fabdask.report(noted(data)[0], path, data=data, traits=traits, gene_sets=sets, title="A <study>")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(path.as_uri())
    assert page.title() == "A <study>"

    def check_page():
        assert page.locator("script").count() == 2
        assert page.locator("img:not([src^='data:'])").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0

    check_page()
    for name in (name.replace("\u202e", r"\u202e") for name in names):
        page.locator("#search").fill(name)
        page.locator("#search").press("Enter")
        assert (heading(page), page.locator("#partner-plot svg").count()) == (name, 1)
        check_page()
    page.reload()
    assert heading(page) == names[-1]
    for view in ("module=M0", "list=genes", "list=modules", "list=traits", "list=sets", "gene=<img src=x>"):
        page.goto(f"{path.as_uri()}#{view}")
        check_page()
    assert "<img src=x>" in page.locator("#view").text_content()


def test_a_comparison_and_a_second_table_have_views_too(page, tmp_path, without_pictures):
    a, b = planted()[0].iloc[:, 30:60], planted(n=60, seed=1, prefix="e")[0].iloc[:, 30:60]
    b["G30"] *= -1
    fabdask.report(fabdask.compare(a, b), tmp_path / "changes.html", data=(a, b))
    page.goto(f"{(tmp_path / 'changes.html').as_uri()}#gene=g30")
    partner = (a.corr()["G30"] - b.corr()["G30"]).abs().idxmax()
    expected = [partner, *(f"{group.G30.corr(group[partner]):.3f}" for group in (a, b)), "reversed"]
    assert rows(page, "partners")[0][:4] == expected
    assert page.locator("#partner-plot .dot").count() == 140

    traits = TRAITS[["weight"]].rename(columns={"weight": "G31"})
    fabdask.report(noted(a, against=traits)[0], tmp_path / "traits.html", sample_values=False)
    page.goto(f"{(tmp_path / 'traits.html').as_uri()}#gene=G31")
    page.locator("#partners a").click()
    assert page.url.endswith("#variable=G31")
    assert rows(page, "partners")[0][0] == a.corrwith(traits.G31).abs().idxmax()
    assert "written without the samples' values" in page.locator("#view").text_content()
    assert page.locator("svg").count() == 0
