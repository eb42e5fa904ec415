"""verify() on a local Dask cluster, which must give the report of a single process."""

from dask.distributed import Client

from setreach import DataDrivenSystem, SetTheoreticMPC
from tests.plants import chain

from .measure import duration, row, table, timed, times

RUNS = 96

if __name__ == "__main__":
    plant, X, U, data = chain(20)
    mpc = SetTheoreticMPC(DataDrivenSystem(data, plant.W), X, U, 20, progress=False)
    alone, alone_time = timed(lambda: mpc.verify(RUNS, rng=0))
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        mpc.verify(4, executor=client.get_executor())  # lets the workers import setreach
        spread, spread_time = timed(lambda: mpc.verify(RUNS, rng=0, executor=client.get_executor()))
    assert alone.ok and spread == alone
    table(f"verify() at 20 states, {RUNS} runs", "One process", "Two Dask workers", "Speed-up")
    row(duration(alone_time), duration(spread_time), times(alone_time / spread_time))
