import numpy as np
import pytest
from matplotlib.figure import Figure
from pages import Page

import fabdask
from fabdask._report.style import Picture


@pytest.fixture
def ax():
    return Figure(layout="compressed").add_subplot()


@pytest.fixture(scope="package")
def study():
    return fabdask.simulate(n_samples=50, n_genes=60, structure="modules", n_modules=3, signs="mixed")


@pytest.fixture(scope="package")
def held(study):
    """In memory, in one tile."""
    return fabdask.correlation_test(study.data, study.external, details=True)


@pytest.fixture(scope="package")
def store(study, tmp_path_factory):
    """The path of a result in six tiles."""
    path = tmp_path_factory.mktemp("report") / "result.zarr"
    fabdask.correlation_test(study.data, study.external, tile_size=20, store=path)
    return path


@pytest.fixture(scope="package")
def of_interest(study):
    return fabdask.correlation_test(study.data, study.external, genes_of_interest=["gene50", "gene07", "gene31"])


@pytest.fixture(scope="package")
def empty(study):
    """Nothing is found: the genes are orthogonal but for a little noise."""
    values = study.data.iloc[:, :12]
    orthogonal = np.linalg.qr(values - values.mean())[0] + 0.01 * study.data.iloc[:, 12:24].to_numpy()
    return fabdask.correlation_test(values * 0 + orthogonal, study.external)


@pytest.fixture(scope="package")
def hostile_names():
    return [
        "<script>document.title='run'</script>",
        "<img src=missing.png>",
        "$x^$ \\frac{",
        "$5 and $6",
        "{{ 7 * 7 }}",
        "\"'&amp;",
        "基因",
        "left\u202eright",
        "_hidden",
        "x" * 200,
    ]


@pytest.fixture(scope="package")
def hostile(study, hostile_names):
    """Those names, a duplicated gene, and a constant one that a warning names."""
    data = study.data.iloc[:, : len(hostile_names)].set_axis(hostile_names, axis=1)
    data = data.assign(**{"copy": data["_hidden"], "<b>constant</b>": 1.0})
    with pytest.warns(fabdask.FabdaskWarning, match="constant"):
        return fabdask.correlation_test(data)


@pytest.fixture
def without_pictures(monkeypatch):
    """Matplotlib's pictures take most of a small report's time."""
    monkeypatch.setattr("fabdask._report.first_page.picture", lambda *_: Picture("data:,", 1, 1))


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Plots are always drawn, but turned into pixels only on request: that takes most of the time."""

    def write(result, pixels=False, **options):
        if not pixels:
            monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
        fabdask.report(result, tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write
