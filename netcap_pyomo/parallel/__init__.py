"""Runs independent jobs in this process, on local processes, or on a Dask cluster.

`Workers.run` is the one way in. Further starts, designs and the runs of a study all go through it.
"""

from netcap_pyomo.parallel.execution import JobContext, Shared
from netcap_pyomo.parallel.workers import Batch, Workers

__all__ = ["Batch", "JobContext", "Shared", "Workers"]
