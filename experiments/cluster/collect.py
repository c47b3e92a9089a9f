"""`task=collect`: one table from a sweep's folders.

Slurm shows a job whose task raised as COMPLETED, so a job's state is read from its folder alone.
"""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from experiments.cluster.records import RUN_RECORD, flatten, is_live, read_record
from experiments.cluster.sweep import PLAN, expand
from tensorreg.runtime.atomic import atomic_path

Row = dict[str, Any]

TABLE = "collected.csv"
COMPARISONS = "compared.csv"
_MOST_PAIRS_SHOWN = 15
_METRICS = "metrics.json"
_SHOWN = ("scores.", "baseline.scores.")


def run_collect(cfg: DictConfig, folder: Path) -> None:
    if cfg.task.sweep is None:
        raise ValueError("task=collect needs task.sweep=FOLDER, the folder of a sweep started with -m.")
    sweep = Path(str(cfg.task.sweep)).expanduser()
    table, swept = collect(sweep)
    with atomic_path(sweep / TABLE) as path:
        table.map(_as_text).rename(columns=_as_text).to_csv(path, index=False)
    finished = table[table["state"] == "finished"]
    if len(finished):
        shown = ["job", *swept, *(name for name in table if name.startswith(_SHOWN))]
        print(finished[shown].infer_objects().to_string(index=False, na_rep="", float_format="{:.4g}".format))
    for row in table[table["state"] != "finished"].to_dict("records"):
        overrides = "".join(f" {key}={row[key]}" for key in swept)
        print(f"{row['state']}: job {row['job']}{overrides}" + (f": {row['error']}" if row["error"] else ""))
    counts = ", ".join(f"{count} {state}" for state, count in Counter(table["state"]).items())
    print(f"{len(table)} jobs: {counts}. Table: {sweep / TABLE}")
    _compare(finished, sweep)


def _compare(finished: pd.DataFrame, sweep: Path) -> None:
    """Compare the jobs that scored the same samples on the same folds, if there are any."""
    (sweep / COMPARISONS).unlink(missing_ok=True)
    records = {
        job: json.loads((Path(folder) / _METRICS).read_bytes()).get("pairing")
        for job, folder in zip(finished["job"], finished["folder"])
    }
    records = {job: record for job, record in records.items() if record}
    if len(records) < 2:
        return
    from experiments.cluster.comparisons import compare_jobs  # torch is slow to import

    pairs, notes = compare_jobs(records)
    if not len(pairs):
        return
    with atomic_path(sweep / COMPARISONS) as path:
        pairs.to_csv(path, index=False)
    print("\nJobs with the same samples and folds, the first less the second, with 95% intervals:")
    print(pairs.head(_MOST_PAIRS_SHOWN).to_string(index=False, float_format="{:.3g}".format))
    print(*notes, f"All {len(pairs)} pairs: {sweep / COMPARISONS}", sep="\n")


def collect(sweep: Path) -> tuple[pd.DataFrame, list[str]]:
    """A row for every job of the sweep, started or not, and the names of the overrides that vary."""
    jobs: dict[int, Row] = {
        number: {"state": "missing", "overrides": each} for number, each in enumerate(_planned(sweep))
    }
    for folder in _job_folders(sweep):
        found = _read_job(folder)
        number = found.get("job")
        if number is None and folder.name.isdecimal():
            number = int(folder.name)
        if number is not None:
            # A job's own overrides win: the plan is that of the latest submission to this folder.
            jobs[number] = jobs.get(number, {"overrides": []}) | found | {"folder": str(folder)}
    settings = {number: _by_key(job["overrides"]) for number, job in jobs.items()}
    keys = dict.fromkeys(key for each in settings.values() for key in each)
    swept = [key for key in keys if len({each.get(key) for each in settings.values()}) > 1]
    rows = []
    for number, job in sorted(jobs.items()):
        row = {"job": number, "state": job["state"], **{key: settings[number].get(key) for key in swept}}
        row |= {"error": job.get("error") or "", "folder": job.get("folder")}
        rows.append(row | {name: value for name, value in job.get("metrics", {}).items() if name not in row})
    return pd.DataFrame(rows, dtype=object), swept


def _planned(sweep: Path) -> list[list[str]]:
    if not (sweep / PLAN).is_file():
        raise ValueError(f"{sweep} is not the folder of a sweep: it has no {PLAN}.")
    plan: Any = OmegaConf.to_container(OmegaConf.load(sweep / PLAN))
    hydra = GlobalHydra.instance()
    loader = hydra.config_loader() if hydra.is_initialized() else None
    return expand(plan["hydra"]["sweeper"].get("params"), plan["hydra"]["overrides"]["task"], loader)


def _job_folders(sweep: Path) -> Iterator[Path]:
    yield from sorted({path.parent for name in (RUN_RECORD, _METRICS) for path in sweep.glob(f"*/**/{name}")})


def _read_job(folder: Path) -> Row:
    try:
        record = read_record(folder / RUN_RECORD) or {"state": "finished"}
        job = {
            key: record[key] for key in ("job", "state", "error", "overrides") if record.get(key) is not None
        }
        if job["state"] == "running" and not is_live(folder):
            job["state"] = "interrupted"
        if job["state"] == "finished":
            metrics = flatten(json.loads((folder / _METRICS).read_bytes()) | {"pairing": {}})
            job["metrics"] = {name: value for name, value in metrics.items() if not isinstance(value, dict)}
    except (OSError, ValueError) as error:
        return {"state": "failed", "error": f"its results cannot be read: {error}"}
    return job


def _by_key(overrides: list[str]) -> dict[str, str]:
    pairs = (override.lstrip("+").partition("=") for override in overrides)
    return {key: value for key, _, value in pairs if not key.startswith(("hydra.", "hydra/", "cluster"))}


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky and pd.isna(pd.to_numeric(value, errors="coerce")) else value
