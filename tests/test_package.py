import re
import subprocess
import sys
import zipfile

from support import EXAMPLES, ROOT

import fxdsp


def python(*arguments, **options):
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_every_public_name_is_there_and_documented():
    manual = (ROOT / "docs/python.md").read_text()
    assert sorted(fxdsp._HOMES) == sorted(fxdsp.__all__)
    for name in fxdsp.__all__:
        assert getattr(fxdsp, name).__doc__
        assert f"`{name}" in manual


def test_the_manuals_examples_run(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL))
    (tmp_path / "examples").symlink_to(EXAMPLES)
    assert "True" in python("-c", code, cwd=tmp_path)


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
