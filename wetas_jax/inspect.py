"""Shows how the data and its labels are read, without training.

  wetas inspect --data=log.csv --labels=incidents.csv --window=1h
  wetas inspect --data=new.csv
  wetas inspect --prometheus=http://localhost:9090 --query=node_load1 --start=7d

It takes the same data flags as `wetas train`. If you name no labels, it points out the columns that look like labels.
"""

from wetas_jax import cli
from wetas_jax.data.source import Remote

_COMMON = {
    "Data": ("data", "dataset", "ignore_columns", "series_column", "sheet", "resample", "missing_values", "counters"),
    "Prometheus": ("prometheus", "query", "start", "end", "step"),
    "Labels": ("labels", "label_column", "anomalous", "window"),
}


def main() -> None:
    source = cli.given_source()

    from wetas_jax.data.overview import overview

    print(overview(source))


def command() -> None:
    cli.define_data()
    cli.define("Prometheus", Remote)
    cli.run(main, __doc__, common=_COMMON)


if __name__ == "__main__":
    command()
