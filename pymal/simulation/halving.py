"""The same runs at ever shorter steps, on the same Brownian paths."""

from collections.abc import Callable, Iterator
from typing import Any

from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Request
from pymal.simulation.scheduler import Batch, execute


def halvings(
    request: Request,
    count: int,
    workers: Any = None,
    adapt: Callable[[Request, int], Request] | None = None,
) -> Iterator[tuple[Job, Batch]]:
    """The runs at dt, and then at each of `count` halvings of it. With noise they need a seed.

    `adapt` may change each request, given the number of parts that it cuts dt into.
    """
    grid = request.grid
    for division in (1 << k for k in range(count + 1)):
        finer = request.over(grid.t1, grid.dt / division)
        finer = finer._replace(substeps=(1 << count) // division)
        job = prepare(adapt(finer, division) if adapt else finer)
        yield job, execute(job, workers=workers)
