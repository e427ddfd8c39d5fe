"""This module reads and writes a trace, be it PyMC 5's InferenceData or PyMC 6's DataTree."""

from typing import Any

import xarray as xr


def new_trace(groups: dict[str, xr.Dataset]) -> Any:
    """Return a trace with these groups, of the kind that `pm.sample` returns."""
    import arviz as az  # It imports pyplot, which importing this package should not.

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def read_trace_group(idata: Any, name: str) -> xr.Dataset | None:
    """Return the named group of a trace, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    group = getattr(idata, name, None)
    return group if isinstance(group, xr.Dataset) else None


def write_trace_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add or replace a group of a trace."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    elif name in idata.groups():
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group})


def update_trace_group(idata: Any, name: str, variables: dict[str, xr.DataArray]) -> None:
    """Put variables in a group of a trace, and keep the others that it holds."""
    earlier = read_trace_group(idata, name) or xr.Dataset()
    kept = {key: earlier[key] for key in earlier.data_vars if key not in variables}
    write_trace_group(idata, name, xr.Dataset(kept | variables))
