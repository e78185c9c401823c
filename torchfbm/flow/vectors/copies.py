"""Vectors that were given more than once, as by exports that overlap."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...solvers.kriging.readings import Table


def originals(table: Table) -> Tensor:
    """For each site, the first that is the same in every respect, (n,).

    Only sites whose noise is to be fitted are compared. Copies agree exactly, so they would tell
    the fit that there is no noise.
    """
    sites = table.unknown_noise
    columns = table.places, table.values, table.known, table.directions.flatten(1), table.kinds
    rows = torch.column_stack([x[sites].to(table.values) for x in columns]).cpu().numpy()
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    index = torch.arange(len(table.values), device=sites.device)
    index[sites] = sites[torch.from_numpy(first[group.ravel()]).to(sites.device)]
    return index


def without_copies(table: Table, original: Tensor) -> Table:
    """With no values at the sites that are not their own `original`."""
    first = original == torch.arange(len(original), device=original.device)
    values = table.split(table.values.where(table.known & first[:, None], torch.nan))
    parts = [replace(part, values=own) for part, own in zip(table.parts, values, strict=True)]
    return Table(parts, table.nodes, table.components)
