import re
import subprocess
import sys
import zipfile

import pytest
from support import EXAMPLES, ROOT

import fxdsp
from fxdsp.chain.kinds import Kind


def python(*arguments, **options):
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_manual_introduces_every_public_name():
    manual = (ROOT / "docs/python.md").read_text()
    assert [name for name in fxdsp.__all__ if not re.search(rf"`{name}[`(]", manual)] == []


@pytest.mark.long
def test_the_manuals_examples_run(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL))
    (tmp_path / "examples").symlink_to(EXAMPLES)
    assert "True" in python("-c", code, cwd=tmp_path)


@pytest.mark.long
def test_the_wheel_works_outside_the_checkout_and_without_torch(tiny_run, tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {"fxdsp"}
        wheel.extractall(tmp_path / "site")
    code = """
import sys, fxdsp
model = fxdsp.Model.load(sys.argv[1])
verdict = fxdsp.cosim(fxdsp.export(model, fxdsp.quantize(model), "out"))
print(fxdsp.__file__, verdict.passed, "torch" in sys.modules)
"""
    printed = python("-c", code, tiny_run / "model.npz", cwd=tmp_path / "site")
    assert printed.split() == [str(tmp_path / "site/fxdsp/__init__.py"), "True", "False"]


def test_help_loads_nothing_heavy():
    code = (
        "import sys, fxdsp.cli.main, fxdsp.config.file; print({'torch', 'numba', 'numpy'} & set(sys.modules))"
    )
    assert python("-c", code).strip() == "set()"


def test_imports_point_up_the_manuals_table():
    table = (
        (ROOT / "docs/development.md").read_text().partition("| folder in `fxdsp/` |")[2].partition("\n\n")[0]
    )
    order = [name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])]
    assert sorted(order) == sorted(path.parent.name for path in ROOT.glob("fxdsp/*/__init__.py"))
    for place, folder in enumerate(order[:-1]):
        for path in (ROOT / "fxdsp" / folder).rglob("*.py"):
            used = set(re.findall(r"^ *(?:from|import) fxdsp\.?(\w*)", path.read_text(), re.M))
            assert used <= set(order[: place + 1]), path
            if folder == "training":
                assert "importer" not in used, path


def test_few_files_name_a_kind_of_block():
    names = "|".join(f"Kind\\.{kind.name}|[\"']{kind.value}[\"']" for kind in Kind)
    files = (
        path for folder in ("fxdsp", "sim", "hdl_templates", "export") for path in (ROOT / folder).rglob("*")
    )
    naming = [path for path in files if path.suffix in (".py", ".j2") and re.search(names, path.read_text())]
    assert ROOT / "fxdsp/chain/kinds.py" in naming
    assert len(naming) <= 12, naming


def test_the_manuals_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    f"{page.name}: {anchor}"
                )


def test_the_bus_drivers_import_no_scapy():
    assert python("-c", "import sys, cocotbext.axi; print('scapy' in sys.modules)").strip() == "False"
