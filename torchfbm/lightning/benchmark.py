"""The program behind training/benchmark.py: score a dataset, or run a config's experiment."""

import argparse
import dataclasses
import io
import sys
import time
import warnings
from collections.abc import Generator, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import jsonargparse
import torch

from ..core.packaged import config_path
from ..experiments.arguments import PURPOSE, add_arguments
from ..experiments.base import Experiment
from ..experiments.dataset.run import benchmark
from ..io.config import check_keys, parse_yaml, read_config
from ..io.files import FileError, whole_file
from ..io.runs import claim
from ..sequence.jobs import Plan, Share, Worker

PLAIN = ("paper", "restoration", "linear", "elliptic", "directionality", "volume", "channel")
EXPERIMENTS = dict.fromkeys(PLAIN, "..experiments.") | {"sensors": "."}  # with their packages


def load_experiment(path: Path, overrides: Sequence[str] = ()) -> Experiment:
    settings = read_config(config_path(path))
    for override in overrides:
        if "=" not in override:
            raise ValueError(f"an override reads key=value, got {override!r}")
        key, value = override.split("=", 1)
        settings[key] = parse_yaml(value)
    name = settings.pop("experiment", None)
    if not isinstance(name, str) or name not in EXPERIMENTS:
        raise FileError(
            f"{path}: 'experiment' must be one of {', '.join(EXPERIMENTS)}, got {name!r}"
        )
    kind = getattr(import_module(EXPERIMENTS[name] + name, __package__), name.capitalize())
    check_keys(path, settings, [field.name for field in dataclasses.fields(kind)])
    types = jsonargparse.ArgumentParser(exit_on_error=False)
    types.add_class_arguments(kind)
    try:
        return kind(**types.parse_object(settings).as_dict())
    except (argparse.ArgumentError, ValueError) as error:
        raise FileError(f"{path}: {' '.join(str(error).split())}") from None


def _work(
    experiment: Experiment, out: Path, share: Share, device: torch.device
) -> Generator[None, None, None]:
    for job in share(_left(experiment, out)):
        start = time.perf_counter()
        result = dataclasses.replace(experiment, device=str(device)).run(*experiment.jobs()[job])
        torch.save(result, saved := io.BytesIO())  # torch words a full disk as a fault of its own
        with whole_file(out / f"{job}.pt") as hidden:
            hidden.write_bytes(saved.getbuffer())
        print(f"{job}: done in {time.perf_counter() - start:.1f} s", flush=True)
        yield


def _left(experiment: Experiment, out: Path) -> list[str]:
    return [job for job in experiment.jobs() if not (out / f"{job}.pt").exists()]


def run(experiment: Experiment, out: Path, overwrite: bool = False, processes: int = 1) -> None:
    """Do the jobs that `out` lacks, then write the tables and figures."""
    jobs, worker = experiment.jobs(), Worker.of(processes, 1, experiment.device)
    settings = {"experiment": type(experiment).__name__, **dataclasses.asdict(experiment)}
    del settings["device"]

    def plan(first: bool, overwrite: bool) -> Plan:
        if first:
            claim(out, settings, [*(f"{job}.pt" for job in jobs), *experiment.outputs], overwrite)
        return Plan(partial(_work, experiment, out), len(_left(experiment, out)))

    with worker.run(out, settings, overwrite, plan) as last:
        if last:
            results: dict[Any, Any] = {
                key: torch.load(out / f"{job}.pt", weights_only=True) for job, key in jobs.items()
            }
            experiment.report(results, out)
            print((out / "table.md").read_text(encoding="utf-8"))


def execute(args: argparse.Namespace) -> int:
    """The status is 0, or 1 if a pair that has a true flow was not scored."""
    if args.config:
        for name in ("method", "list", "noise", "reference"):
            if getattr(args, name):
                raise ValueError(f"--{name} is for a folder of pairs; drop it or --config")
        overrides = [*args.words, *([f"device={args.device}"] if args.device else [])]
        run(load_experiment(args.config, overrides), args.out, args.overwrite, args.processes)
        return 0
    if len(args.words) != 1:
        raise ValueError(f"give one FOLDER of pairs, first, or a --config; got {len(args.words)}")
    whole = benchmark(
        Path(args.words[0]),
        args.out,
        args.method or ["accurate"],
        args.noise or [0.0],
        listed=args.list,
        reference=args.reference or "midpoint",
        processes=args.processes,
        device=args.device or "cpu",
        overwrite=args.overwrite,
    )
    return int(not whole)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=PURPOSE)
    add_arguments(parser)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *where: print(f"warning: {text}", file=sys.stderr)
            return execute(parser.parse_intermixed_args(argv))
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
