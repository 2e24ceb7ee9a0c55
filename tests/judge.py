"""Costs and optima of a drawn problem, by plain NumPy. Of graphlqr it runs only the policy."""

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from graphlqr.numerics.linalg import square_root
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import second_moment


class Judge:
    """The draw gives the plant and the cost. The run gives only what graphlqr chose for the user:
    the typical sizes, the integral time, and the states in which a conserved sum is zero.
    """

    def __init__(self, drawn, run):
        self.run, self.A, self.B, self.bounds = run, drawn.A, drawn.B, drawn.bounds
        given, plant, system = drawn.system, drawn.keys["plant"], run.system()
        self.n, self.m = n, m = self.B.shape
        self.C = given.get("C", np.eye(n))
        cross = given["cross_weight"]
        self.weights = np.block([[given["Q"], cross], [cross.T, given["R"]]])
        self.waits = np.array(drawn.keys["network"].get("actuator_delay", [0] * m))
        frame = standard_form(system).frame
        self.sizes, self.input_sizes, self.sensor_sizes = (
            frame.x.sizes,
            frame.u.sizes,
            frame.y.sizes,
        )

        # Each has a row for each independent source of unit variance.
        root = square_root(second_moment(system) / np.outer(self.sizes, self.sizes))
        conserving = projector(system, marginal_modes(system).conserved)
        self.starts = root * self.sizes @ conserving.T
        self.process = np.diag(plant.get("process_noise", np.zeros(n))) @ conserving.T
        self.errors = np.diag(plant.get("measurement_noise", np.zeros(len(self.C))))
        self.kicks = self.process
        is_struck = drawn.keys["horizon"] == "inf" and drawn.D is not None
        if is_struck:
            self.starts, self.kicks = drawn.D.T, np.vstack([self.process, drawn.D.T])

        self.summing, self.sum_weight = np.zeros((0, len(self.C))), 0.0
        if "integrate" in plant:
            (held,), (time,) = plant["integrate"], run.config["plant"]["integral_time"]
            self.summing = np.eye(len(self.C))[[held]] / (self.sensor_sizes[held] * time)
            self.holder = system.output_owners[held]
            self.sum_weight = frame.cost
            # A sum starts as large as a state is on average, which is 1 unless something says more.
            self.sum_size = 1.0
            if is_struck or {"initial_covariance", "initial_states"} & set(drawn.system):
                self.sum_size = np.sqrt(np.square(self.starts / self.sizes).sum() / n)

    def policy(self, sums=None, test=0):
        """A fresh one, perhaps with something in its integrator already."""
        policy = self.run.policy(0, test)
        if sums is not None:
            shape = (len(sums), policy.controller.nodes, policy.controller.memory_size)
            policy.memory = torch.zeros(shape, dtype=torch.float64)
            policy.memory[:, self.holder, 0] = torch.from_numpy(sums)
        return policy

    def steps(self, policy, x, errors=(), kicks=(), plant=None, measured=None):
        """Each step's state, cost and integrator's cost, for ever. The noise may run out."""
        (A, B), errors, kicks = plant or (self.A, self.B), iter(errors), iter(kicks)
        while True:
            sums = np.zeros(len(x))
            if self.sum_weight and policy.memory is not None:
                sums = policy.memory[:, self.holder, 0].numpy().copy()
            u = policy(x @ self.C.T + next(errors, 0), disturbance=measured)
            assert not (
                (u < self.bounds[0] * (1 + 1e-12)) | (u > self.bounds[1] * (1 + 1e-12))
            ).any()
            both = np.hstack([x, u])
            yield x, (both @ self.weights * both).sum(1), self.sum_weight * sums**2
            x = x @ A.T + u @ B.T + next(kicks, 0)

    def over_the_horizon(self, policy, x, horizon, errors=(), kicks=(), plant=None):
        """The cost from each state, and that of the integrator. The last state has no input."""
        steps, cost, of_sums = self.steps(policy, x, errors, kicks, plant), 0, 0
        for time, (x, stage, sums) in zip(range(horizon), steps, strict=False):
            last = (x @ self.weights[: self.n, : self.n] * x).sum(1)
            cost, of_sums = cost + (stage if time < horizon - 1 else last), of_sums + sums
        return cost, of_sums

    def unending(self, policy, x, errors=(), kicks=()):
        """The same for ever: infinite from a state that runs away, NaN if it settles too slowly."""
        steps, totals = self.steps(policy, x, errors, kicks), np.zeros((2, len(x)))
        for _ in range(60):
            with np.errstate(all="ignore"):
                part = np.sum([costs for _, (_, *costs) in zip(range(40), steps, strict=False)], 0)
            totals += part
            lost = ~(totals.sum(0) < 1e30)
            done = part.sum(0) <= 1e-8 * totals.sum(0)[~lost].max(initial=0)
            if (done | lost).all():
                break
        return np.where(lost, np.inf, np.where(done, totals, np.nan))

    def linear_start(self, with_sums):
        """The expected ``unending`` of a linear loop, as the sum over a basis of the starts."""
        x, sums = self.starts, None
        if with_sums:
            x, sums = np.vstack([x, np.zeros(self.n)]), np.r_[np.zeros(len(x)), self.sum_size]
        return self.unending(self.policy(sums), x).sum(1)

    def linear_step(self):
        """The mean cost per step of a linear loop under noise: that of each source's impulse."""
        errors = np.vstack([self.errors, np.zeros((len(self.kicks), len(self.C)))])
        kicks = np.vstack([np.zeros((len(self.C), self.n)), self.kicks])
        # A controller that varies in time has settled on one law by the end of the horizon.
        quiet = [0] * (self.run.steps + 1)
        steps = self.steps(policy := self.policy(), 0 * kicks)
        for _ in zip(quiet, steps, strict=False):
            pass
        return self.unending(policy, 0 * kicks, [errors], [kicks]).sum(1)

    def simulated_step(self, runs=200, steps=600):
        """The same for any loop, with its scatter."""
        rng = np.random.default_rng(1)
        errors, kicks = (
            rng.standard_normal((steps, runs, len(M))) @ M for M in (self.errors, self.kicks)
        )
        path = self.steps(self.policy(), np.zeros((runs, self.n)), errors, kicks)
        costs = np.array([stage for _, (_, stage, _) in zip(range(steps), path, strict=False)])
        by_run = costs[steps // 2 :].mean(0)
        return by_run.mean(), by_run.std() / np.sqrt(runs)

    def least_over_the_horizon(self, x, horizon, is_limited):
        """From each state, with no noise: least squares in the inputs, within their bounds."""
        units, n, m = np.r_[self.sizes, self.input_sizes], self.n, self.m
        A, B = np.hsplit(np.hstack([self.A, self.B]) * units / self.sizes[:, None], [n])
        weights = self.weights * np.outer(units, units)
        acts = (np.arange(horizon - 1)[:, None] >= self.waits).ravel()
        state, rows = np.eye(n, n + (horizon - 1) * m), []
        for time in range(horizon - 1):
            u = np.eye(m, state.shape[1], n + time * m)
            rows.append(square_root(weights) @ np.vstack([state, u]))
            state = A @ state + B @ u
        of_start, of_inputs = np.hsplit(
            np.vstack([*rows, square_root(weights[:n, :n]) @ state]), [n]
        )
        bounds = np.tile(self.bounds / self.input_sizes, horizon - 1)[:, acts]
        ends = tuple(bounds) if is_limited else (-np.inf, np.inf)
        solve = scipy.optimize.lsq_linear
        targets = -(x / self.sizes) @ of_start.T
        return np.array(
            [2 * solve(of_inputs[:, acts], b, ends, "bvls", 1e-13).cost for b in targets]
        )

    def least_with_a_sum(self, x, sums, horizon):
        """From each state and first sum, with no noise: by the Riccati recursion."""
        A, B, _, weights, _ = self._augmented(True, 1, 0)
        both, size, place = np.hstack([A, B]), len(A), self.n + len(self.C)
        P = np.zeros(A.shape)
        P[: self.n, : self.n] = self.weights[: self.n, : self.n] * np.outer(self.sizes, self.sizes)
        P[place, place] = self.sum_weight
        for _ in range(horizon - 1):
            H = weights + both.T @ P @ both
            gain = np.linalg.pinv(H[size:, size:], 1e-12) @ H[size:, :size]
            P = H[:size, :size] - H[:size, size:] @ gain
        z = np.zeros((len(x), size))
        z[:, : self.n], z[:, place] = x / self.sizes, sums
        return (z @ P * z).sum(1)

    def stationary_optimum(self, with_sums, start=0.0, step=0.0, sensed=True):
        """The least ``start · J_start + step · J_step`` of any linear time-invariant controller.

        That is LQG on the plant with its sensors' noise, its sum and its commands under way as
        states: ``tr(P W) + tr(Kᵀ(R + BᵀP B) K Σ)``, with ``Σ`` the filter's error.
        """
        A, B, C, weights, W = self._augmented(with_sums, start, step)
        size, P = len(A), np.zeros(A.shape)
        both = np.hstack([A, B])
        for _ in range(20_000):
            H = weights + both.T @ P @ both
            price = H[:size, size:] @ np.linalg.pinv(H[size:, size:]) @ H[size:, :size]
            P, previous = (H[:size, :size] - price + (H[:size, :size] - price).T) / 2, P
            if abs(((P - previous) * W).sum()) < 1e-12 * (P * W).sum() and _ > 10:
                break
        prior, error = W, 0 * W
        for _ in range(3000 if sensed else 0):
            seen = C @ prior @ C.T + 1e-11 * np.trace(W) * np.eye(len(C))
            error = prior - prior @ C.T @ np.linalg.solve(seen, C @ prior)
            prior, previous = A @ (error + error.T) @ A.T / 2 + W, prior
            if np.abs(prior - previous).max() < 1e-11 * np.abs(prior).max():
                break
        return (P * W).sum() + (price * error).sum()

    def _augmented(self, with_sums, start, step):
        """In typical sizes, on ``[x; noise; sum; commands issued one step ago; two steps ago]``."""
        n, m, p, k = self.n, self.m, len(self.C), int(with_sums)
        size = n + p + k + 2 * m
        x, noise, q, *past, issued = np.split(np.eye(size + m), np.cumsum([n, p, k, m, m]))
        u = np.choose(self.waits[:, None], [issued, *past])
        x_real, u_real = self.sizes[:, None] * x, self.input_sizes[:, None] * u
        y = self.C @ x_real + self.sensor_sizes[:, None] * noise
        following = (self.A @ x_real + self.B @ u_real) / self.sizes[:, None]
        moves = np.vstack([following, 0 * noise, q + self.summing[:k] @ y, issued, past[0]])
        charged = np.vstack([x_real, u_real])
        weights = charged.T @ self.weights @ charged + self.sum_weight * q.T @ q

        starts, kicks = self.starts / self.sizes, self.kicks / self.sizes
        W = scipy.linalg.block_diag(
            start * starts.T @ starts + step * kicks.T @ kicks,
            step * (self.errors / self.sensor_sizes) ** 2,
            start * np.eye(k) * (self.sum_size**2 if k else 0),
            np.zeros((2 * m, 2 * m)),
        )
        C = np.vstack([y / self.sensor_sizes[:, None], q])[:, :size]
        return moves[:, :size], moves[:, size:], C, weights, W
