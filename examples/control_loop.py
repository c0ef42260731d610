"""Model predictive control: steer a drifting mass to rest at the origin, planning afresh after every step."""

import numpy as np

import compose as co

rng = np.random.default_rng(0)
dt, horizon, limit = 0.1, 20, 1.0
A = np.kron([[1, dt], [0, 1]], np.eye(2))  # The state is the position and the velocity in a plane.
B = np.kron([[dt**2 / 2], [dt]], np.eye(2))

x, u = co.Variable((4, horizon + 1)), co.Variable((2, horizon))
now = co.Parameter(4, name="now")
constraints = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + B @ u, co.abs(u) <= limit]
problem = co.Problem(co.sum_squares(x) + 0.1 * co.sum_squares(u), constraints)

states, inputs, seconds = [np.array([4.0, -3.0, 0.0, -1.0])], [], []
for _ in range(150):
    now.value = states[-1]
    problem.solve()
    inputs.append(u.value[:, 0])
    seconds.append(problem.result.seconds)
    states.append(A @ states[-1] + B @ (inputs[-1] + 0.1 * rng.standard_normal(2)))

print(f"The mass ends {np.linalg.norm(states[-1][:2]):.3f} from the origin.")
print(f"The first solve took {1e3 * seconds[0]:.1f} ms, and the median one {1e3 * np.median(seconds):.2f} ms.")
