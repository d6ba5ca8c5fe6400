"""The examples, the benchmarks and the code in the manual all run."""

import inspect
import json
import re
import runpy
import sys

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools import refit_costs
from devtools.paper import tables
from devtools.toolchain import ROOT, run, run_python
from torch_tracelogdet.common import tuning


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    def run_module(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        monkeypatch.delitem(sys.modules, module, raising=False)
        monkeypatch.chdir(tmp_path)
        runpy.run_module(module, run_name="__main__")
        return capsys.readouterr().out

    return run_module


@pytest.mark.parametrize("name", ["exact_gp", "deep_kernel", "deep_gp", "free_hidden"])
def test_training_examples(command, tmp_path, name):
    method = () if name == "deep_gp" else ("--method", "traces")
    output = command(f"examples.{name}", "--rows", 120, "--steps", 25, *method)
    assert float(re.search(r"RMSE ([\d.]+\d)", output)[1]) < 0.7
    assert (tmp_path / "results" / f"{name}.png").stat().st_size > 10_000
    x = np.random.default_rng(0).normal(size=80)
    np.savez(tmp_path / "own.npz", X=x, y=x)
    assert "RMSE" in command(f"examples.{name}", "--data", "own.npz", "--steps", 2)
    with pytest.raises(SystemExit, match="Could not read"):
        command(f"examples.{name}", "--data", "missing.npz")


def test_the_demo_shows_no_progress_outside_a_terminal(tmp_path):
    done = run_python("-m", "examples.deep_gp", "--rows", 120, "--steps", 25, "--plot", tmp_path / "fit.png")
    assert len((done.stdout + done.stderr).splitlines()) == 1


def test_the_demo_and_the_spatial_example(command):
    assert "which is inside" in command("examples.demo", "--rows", 300)
    assert float(re.search(r"rho = ([\d.]+)", command("examples.spatial", "--side", 60))[1]) == pytest.approx(
        0.8, abs=0.03
    )


@pytest.mark.slow
def test_training_code_in_a_compiled_step(command):
    output = command("examples.coding_rate", "--steps", 40)
    assert float(re.search(r"accuracy ([\d.]+)", output)[1]) > 93


def test_every_table_of_the_manual_is_measured_by_one_command():
    marked = re.findall(r"<!-- table: (\w+) -->\n\n\|", "".join(x.read_text("utf-8") for x in ROOT.glob("docs/*/*.md")))
    listed = re.search(r"any\s+of\s+(.*?);", run_python("-m", "benchmarks.tables", "--help").stdout, re.DOTALL)[1]
    assert sorted(marked) == sorted(re.findall(r"\w+", listed))


def test_the_report_checks_the_cpu(command, capsys):
    with pytest.raises(SystemExit, match="False"):
        command("torch_tracelogdet", "--size", 200, "--seconds", 0.1)
    report = capsys.readouterr().out
    assert "holds" in report
    assert ("finds no GPU" in report) != torch.cuda.is_available()


@pytest.mark.beyond_standin
@pytest.mark.slow
def test_every_benchmark_in_quick_mode(device, tmp_path):
    """They check their own results."""
    run_python("-m", "benchmarks", "all", "--quick", "--device", device, "--out", tmp_path)
    rows = json.loads((tmp_path / "logdet.json").read_text())["rows"]
    assert all(row["error"] <= row["width"] <= 0.02 for row in rows if row["who"] == "ours")
    assert {"ours", "torch autograd", "gpytorch default"} <= {row["who"] for row in rows}
    assert (tmp_path / "logdet.png").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_the_benchmark_refuses_a_missing_gpu(command):
    with pytest.raises(SystemExit, match="finds no such GPU"):
        command("benchmarks", "--device", "cuda")


def test_the_benchmarks_carry_on_past_a_failure_and_take_several_sizes(command, monkeypatch, tmp_path):
    def fail(_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("benchmarks.native.run_fused", fail)
    with pytest.raises(SystemExit, match=r"failed.*: fused"):
        command("benchmarks", "fused", "neighbours", "--quick", "--sizes", 300, 500)
    assert [row["n"] for row in json.loads((tmp_path / "results/neighbours.json").read_text())["rows"]] == [300, 500]


def test_an_old_driver_is_told_what_to_install(command, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(SystemExit, match="driver 580"):
        command("benchmarks", "--device", "cuda")
    made = run("make", "-C", ROOT, "DRIVER=550", "PYTHON=true", "--ignore-errors", tmp_path / ".ready")
    assert "needs driver 580 or later, and yours is 550" in made.stdout


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=lambda page: page.name
)
def test_the_manual(page, monkeypatch, tmp_path):
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    assert text.startswith("# ")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


@pytest.mark.slow
def test_the_pictures_are_drawn(tmp_path):
    run_python("-m", "benchmarks.figures", "--quick", "--out", tmp_path)
    drawn = {path.name for path in tmp_path.glob("*.png")} | {"deep_gp.png"}  # by its benchmark
    assert drawn == {path.name for path in (ROOT / "docs/figures").glob("*.png")}


@pytest.mark.slow
def test_the_cost_model_is_refitted(monkeypatch):
    """On a clock that follows another model exactly, the fit must move to that model."""
    present = tuning.COSTS
    truth = present._replace(factor=3 * present.factor, torch_entry=present.torch_entry / 2)
    works = list(refit_costs._work(640))
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "COSTS", truth)
        flops = {work: cost() for _, work, cost in works}
    monkeypatch.setattr(refit_costs, "_work", lambda _: works)
    monkeypatch.setattr(refit_costs, "_seconds", lambda work: flops.get(work, 2 * 320**3))
    found = refit_costs.refit(640)
    assert found.factor == pytest.approx(truth.factor, rel=0.25)
    assert found.torch_entry == pytest.approx(truth.torch_entry, rel=0.25)
    assert found.tree_neighbour == pytest.approx(present.tree_neighbour, rel=0.01)


def test_every_public_name_has_a_full_docstring():
    for module in (tld, tld.nn, tld.moments, tld.gpytorch, tld.distributions, tld.kernels, tld.sklearn):
        for public in filter(callable, (getattr(module, name) for name in module.__all__)):
            assert "Example:" in public.__doc__, public
            if inspect.isfunction(public):
                assert "Returns" in public.__doc__, public
                for name in inspect.signature(public).parameters.keys() - {"keywords"}:
                    assert re.search(rf"^ +(\w+, )*{name}(, \w+)*:", public.__doc__, re.MULTILINE), (public, name)


@pytest.mark.slow
def test_the_paper_is_reproduced_by_one_command(command, tmp_path):
    command("benchmarks.paper")
    assert len(list((tmp_path / "results/paper").glob("*.png"))) == 12
    assert tables.as_markdown("bounds") in (tmp_path / "results/paper/tables.md").read_text(encoding="utf-8")
