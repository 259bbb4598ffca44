"""Times a study's `describe` against pandas' on the pooled rows, in one run.

    python scripts/benchmarks/describe.py [--sites 10] [--rows 1000000] [--columns 20]

The sites and the services share this process. The full size needs about 8 GB of memory.
"""

import argparse
import time

import numpy as np
import pandas as pd
from keyfold import stats


def table(site: int, rows: int, names: list[str]) -> pd.DataFrame:
    """Normal, skewed and whole numbers, which differ by site. One value in 50 is missing."""
    rng = np.random.default_rng(site)
    columns = {}
    for index, name in enumerate(names):
        values = rng.normal(50 + site, 10, rows)
        values = [values, np.exp(values / 20), np.round(values)][index % 3]
        values[rng.integers(rows, size=rows // 50)] = np.nan
        columns[name] = values
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"--sites": 10, "--rows": 10**6, "--columns": 20}.items():
        parser.add_argument(flag, type=int, default=default)
    size = parser.parse_args()
    names = [f"x{it}" for it in range(size.columns)]
    tables = [table(it, size.rows, names) for it in range(size.sites)]

    pooled = pd.concat(tables, ignore_index=True)
    began = time.perf_counter()
    expected = pooled.describe()
    reference = time.perf_counter() - began
    del pooled

    columns = {it: {"type": "number", "min": -1e5, "max": 1e5} for it in names}
    began = time.perf_counter()
    with stats.simulate(tables, columns) as study:
        joining = time.perf_counter() - began
        found = study.describe()
        total = time.perf_counter() - began

    error = abs(found / expected.loc[found.index] - 1).to_numpy().max()
    print(f"pandas:                     {reference:.2f} s")
    print(f"checking the sites' tables: {joining:.2f} s")
    print(f"describe:                   {total - joining:.2f} s")
    print(f"ratio:                      {(total - joining) / reference:.2f}")
    print(f"ratio with the checking:    {total / reference:.2f}")
    print(f"largest relative error:     {error:.1e}")
    if not error < 1e-6:
        raise SystemExit("the study's figures are not those of pandas")


if __name__ == "__main__":
    main()
