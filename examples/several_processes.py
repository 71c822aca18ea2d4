"""One job over several processes, each of which loads only its own rows.

Start it once for each process, with the same address:

    python examples/several_processes.py localhost:12355 2 0 &
    python examples/several_processes.py localhost:12355 2 1
"""

import json
import sys

import jax
import numpy as np

import jaxspsd as sp

ROWS, RANK = 2000, 60


def load(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands in for reading one part of a data set."""
    x = np.stack([np.random.default_rng(row).random(3) for row in range(start, stop)])
    return x.astype(np.float32), np.sin(4 * x.sum(axis=1)).astype(np.float32)


def run(x: jax.Array, y: jax.Array) -> dict[str, float]:
    """The same code for one device and for many: K follows the sharding of `x`."""
    K, key = sp.KernelMatrix(sp.RBF(0.3), x), jax.random.key(0)
    fixed = sp.prototype(K, np.arange(RANK))
    A = sp.approximate(K, RANK, key=key)
    return {
        "logdet": float(fixed.logdet(0.1)),
        "fit": float((y * fixed.solve(y, 0.1)).sum()),
        "error": float(sp.relative_error(K, A)),
    }


def main(address: str, processes: int, process: int) -> None:
    jax.distributed.initialize(
        address, processes, process, coordinator_bind_address=address
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    by_rows = jax.NamedSharding(mesh, jax.P("rows"))
    own = load(process * ROWS // processes, (process + 1) * ROWS // processes)
    x, y = (jax.make_array_from_process_local_data(by_rows, part) for part in own)
    print(json.dumps(run(x, y)))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
