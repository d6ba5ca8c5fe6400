"""Writes every table and figure of the paper, with our entries beside those that it prints."""

import argparse
from pathlib import Path

from tqdm import tqdm

from devtools.paper.tables import TABLES, as_markdown

from .figures import FIGURES

parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/paper"))
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

with tqdm(total=len(TABLES) + len(FIGURES)) as bar:
    sections = ["Where the paper prints another figure, it follows ours in brackets."]
    for name, table in TABLES.items():
        sections += [f"## {name}", *filter(None, [table.__doc__]), as_markdown(name)]
        bar.update()
    (out / "tables.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    for draw in FIGURES:
        figure = draw()
        for axes in figure.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
        figure.savefig(out / f"{draw.__name__}.png", dpi=100)
        bar.update()
print(f"The tables and figures are in {out}.")
