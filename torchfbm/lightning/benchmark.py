"""The program behind training/benchmark.py: run the experiment that a config describes."""

import argparse
import dataclasses
import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import jsonargparse
import torch

from ..core.devices import DEVICES
from ..experiments.base import Experiment
from ..io.config import check_keys, parse_yaml, read_config
from ..io.files import FileError, whole_file
from ..io.runs import claim
from ..sequence.jobs import Plan, run_jobs

EXPERIMENTS = ("paper", "restoration", "linear", "elliptic", "directionality", "volume", "channel")


def load_experiment(path: Path, overrides: Sequence[str] = ()) -> Experiment:
    settings = read_config(path)
    for override in overrides:
        if "=" not in override:
            raise ValueError(f"an override reads key=value, got {override!r}")
        key, value = override.split("=", 1)
        settings[key] = parse_yaml(value)
    name = settings.pop("experiment", None)
    if name not in EXPERIMENTS:
        raise FileError(
            f"{path}: 'experiment' must be one of {', '.join(EXPERIMENTS)}, got {name!r}"
        )
    kind = getattr(import_module(f"..experiments.{name}", __package__), name.capitalize())
    check_keys(path, settings, [field.name for field in dataclasses.fields(kind)])
    types = jsonargparse.ArgumentParser(exit_on_error=False)
    types.add_class_arguments(kind)
    try:
        return kind(**types.parse_object(settings).as_dict())
    except (argparse.ArgumentError, ValueError) as error:
        raise FileError(f"{path}: {' '.join(str(error).split())}") from None


def _work(experiment: Experiment, out: Path, job: str, device: torch.device) -> Iterator[None]:
    start = time.perf_counter()
    result = dataclasses.replace(experiment, device=str(device)).run(*experiment.jobs()[job])
    with whole_file(out / f"{job}.pt") as hidden:
        torch.save(result, hidden)
    print(f"{job}: done in {time.perf_counter() - start:.1f} s", flush=True)
    yield


def run(experiment: Experiment, out: Path, overwrite: bool = False, processes: int = 1) -> None:
    """Do the jobs that `out` lacks, then write the tables and figures."""
    jobs = experiment.jobs()

    def plan(device: torch.device) -> Plan:
        settings = {"experiment": type(experiment).__name__, **dataclasses.asdict(experiment)}
        del settings["device"]
        claim(out, settings, [*(f"{job}.pt" for job in jobs), *experiment.outputs], overwrite)
        left = [job for job in jobs if not (out / f"{job}.pt").exists()]
        return Plan(partial(_work, experiment, out), left)

    if run_jobs(plan, out, processes=processes, device=experiment.device):
        results: dict[Any, Any] = {
            key: torch.load(out / f"{job}.pt", weights_only=True) for job, key in jobs.items()
        }
        experiment.report(results, out)
        print((out / "table.md").read_text(encoding="utf-8"))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Run an experiment. A stopped run resumes.")
    parser.add_argument("--config", type=Path, required=True, help="a YAML file from configs/")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--device", choices=DEVICES, help="where to solve (cpu)")
    parser.add_argument("--overwrite", action="store_true", help="discard an earlier run")
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="changes to the config")
    args = parser.parse_intermixed_args(argv)
    overrides = [*args.overrides, *([f"device={args.device}"] if args.device else [])]
    try:
        run(load_experiment(args.config, overrides), args.out, args.overwrite, args.processes)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
