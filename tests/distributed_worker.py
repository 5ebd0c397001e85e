"""One of the two processes of `test_two_processes`. Its argument is its rank."""

import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1)
jax.distributed.initialize(
    "127.0.0.1:12355",
    num_processes=2,
    process_id=int(sys.argv[1]),
    coordinator_bind_address="127.0.0.1:12355",
    cluster_detection_method="deactivate",
)

from common import KEY, POINT, control  # noqa: E402

import jaxfbsde as fb  # noqa: E402

solution = fb.solve(control(POINT.tolist()), KEY, 256, 8, mesh=jax.make_mesh((2,), ("hosts",)))
print(f"y0 = {float(solution.y0)!r}\n", flush=True)
