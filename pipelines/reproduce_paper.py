"""Run the paper's grid on Jester, repeat its winner on five more splits, and set the results beside the paper's.

    python pipelines/reproduce_paper.py --out docs/paper.md

It resumes if it is stopped, and exits with 1 if a result is worse than the paper's by more than the tolerance.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import osdl

TOLERANCE, WORST_REPEAT = 0.015, 4.08
TOROIDS = [f"toroid 10x10 r={radius}" for radius in range(5)]
TREES = [f"tree l={levels}" for levels in range(3, 7)]
# The paper's test errors (Szabó, Póczos and Lőrincz, 2012), by metric, R and scheme. None: not given there.
PUBLISHED: dict[tuple[str, int, str], list[float | None]] = {
    ("rmse", 8, "S1"): [None, None, None, None, 4.0805, None, 4.1255, None, None],
    ("rmse", 8, "S2"): [None, None, None, None, 4.0844, None, 4.1338, None, None],
    ("rmse", 8, "S1_0"): [4.1594, 4.1326, 4.1274, 4.0792, 4.0774, 4.1572, 4.1220, 4.1241, 4.1374],
    ("rmse", 8, "S2_0"): [4.1765, 4.1496, 4.1374, 4.0815, 4.0802, 4.1669, 4.1285, 4.1298, 4.1362],
    ("rmse", 16, "S1"): [None, None, None, None, 4.0809, None, 4.1296, None, None],
    ("rmse", 16, "S2"): [None, None, None, None, 4.0843, None, 4.1378, None, None],
    ("rmse", 16, "S1_0"): [4.1611, 4.1321, 4.1255, 4.0804, 4.0777, 4.1578, 4.1261, 4.1249, 4.1373],
    ("rmse", 16, "S2_0"): [4.1797, 4.1487, 4.1367, 4.0826, 4.0802, 4.1638, 4.1332, 4.1303, 4.1383],
    ("mae", 8, "S1"): [None, None, None, None, 3.1719],
    ("mae", 8, "S2"): [None, None, None, None, 3.1779],
    ("mae", 8, "S1_0"): [3.2225, 3.2019, 3.1989, 3.1563, 3.1544],
    ("mae", 8, "S2_0"): [3.2371, 3.2151, 3.2085, 3.1584, 3.1571],
    ("mae", 16, "S1"): [None, None, None, None, 3.1726],
    ("mae", 16, "S2"): [None, None, None, None, 3.1778],
    ("mae", 16, "S1_0"): [3.2220, 3.1988, 3.1982, 3.1576, 3.1546],
    ("mae", 16, "S2_0"): [3.2382, 3.2147, 3.2101, 3.1594, 3.1568],
}


def markdown(rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def comparison(name: str, metric: str) -> tuple[str, list[float]]:
    """Our table with the paper's figures in brackets, and our figure minus theirs for each cell that has both."""
    ours = osdl.results_table(name, metric).set_index(["R", "scheme"])
    rows, gaps = [["R", "scheme", *(label.split()[-1] for label in ours.columns)]], []
    for (batch_size, scheme), errors in ours.iterrows():
        theirs = dict(zip(TOROIDS + TREES, PUBLISHED[metric, batch_size, scheme], strict=False))
        cells = [
            f"{error:.4f}" + (f" ({theirs[label]:.4f})" if theirs.get(label) else "") for label, error in errors.items()
        ]
        gaps += [errors[label] - figure for label, figure in theirs.items() if figure]
        rows.append([str(batch_size), scheme, *cells])
    return markdown(rows), gaps


def repeat(params: dict[str, Any], seed: int) -> dict[str, Any]:
    """The winner's settings on another split. β and γ are chosen again, on that split's validation ratings."""
    sizes = {size: params[size] for size in ("side", "radius", "levels") if size in params}
    spec = {
        "structures": [{params["structure_kind"]: sizes}],
        **{name: params[name] for name in ("kappa", "rho", "batch_size")},
        "correction": {"scheme": params["scheme"]},
        "seed": seed,
    }
    return osdl.run_sweep(spec, "jester", name=f"jester-paper-split-{seed}")["best"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("paper.md"), help="where the tables go")
    out = parser.parse_args().out

    result = osdl.run_sweep("paper", "jester")
    print(f"Report: {osdl.build_report(result['name'])}")
    best, repeats = result["best"], [repeat(result["best"]["params"], seed) for seed in range(1, 6)]
    (rmse_table, gaps), (mae_table, _) = (comparison(result["name"], metric) for metric in ("rmse", "mae"))
    splits = [
        [str(seed), f"{each['test_rmse']:.4f}", f"{each['test_mae']:.4f}"] for seed, each in enumerate([best, *repeats])
    ]
    sections = [
        "# The paper's tables, reproduced",
        "`python pipelines/reproduce_paper.py --out docs/paper.md` writes this page. Each cell is the test error of "
        "the trial, β and γ with the lowest validation RMSE, with the paper's figure in brackets. "
        "[Results](results.md#where-we-differ-from-the-paper) explains the differences.",
        "## Test RMSE",
        rmse_table,
        f"Ours minus the paper's ranges from {min(gaps):+.4f} to {max(gaps):+.4f}, and is below 0 in "
        f"{sum(gap < 0 for gap in gaps)} of {len(gaps)} cells.",
        "## Test MAE",
        mae_table,
        "## The winner on other splits",
        f"The winner on split 0 is {best['trial']} with {best['params']['scheme']}, β={best['params']['beta']:g}. "
        f"The paper's five repeats were never worse than {WORST_REPEAT}.",
        markdown([["split seed", "test RMSE", "test MAE"], *splits]),
    ]
    partial = out.with_name(f".{out.name}.partial")
    partial.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    partial.replace(out)
    reproduced = max(gaps) <= TOLERANCE and all(each["test_rmse"] <= WORST_REPEAT for each in repeats)
    print(f"Wrote {out}. The paper's results are {'' if reproduced else 'NOT '}reproduced.")
    return 0 if reproduced else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except osdl.OsdlError as error:
        sys.exit(f"Error: {error}")
