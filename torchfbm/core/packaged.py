"""The weights and the configs that come with the package, by name."""

import os
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
SHIPPED = ("compact", "prior", "prior2")
# A wheel holds the configs, and a checkout has them beside the package.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"


def is_shipped(name: str | os.PathLike[str]) -> bool:
    """Whether it names shipped weights. A file of that name comes first."""
    return str(name) in SHIPPED and not Path(name).is_file()


def weights_path(name: str | os.PathLike[str]) -> Path:
    return PACKAGE / "weights" / f"{name}.ckpt" if is_shipped(name) else Path(name)


def config_path(name: str | os.PathLike[str]) -> Path:
    """The file `name`, or else the packaged config of that bare name."""
    path = Path(name)
    if len(path.parts) != 1 or (path.exists() and not path.is_dir()):
        return path
    if path.suffix:  # a file was meant, and a typing slip must not run another config
        return path
    packaged = {config.stem: config for config in sorted(CONFIGS.glob("*.yaml"))}
    if path.name not in packaged:
        raise ValueError(f"{name}: is no file, and no packaged config: {', '.join(packaged)}")
    return packaged[path.name]
