"""Algorithm 1 as printed, with the matrices A and Ψ built in full. It shares no code with the package."""

import numpy as np


def soft_threshold(u, t):
    norm = np.linalg.norm(u, axis=-1, keepdims=True)
    return np.maximum(1 - t / np.maximum(norm, 1e-300), 0) * u


def scad_update(zeta, lam, a, vartheta):
    norm = np.linalg.norm(zeta, axis=-1, keepdims=True)
    middle = soft_threshold(zeta, a * lam / ((a - 1) * vartheta)) / (1 - 1 / ((a - 1) * vartheta))
    inner = soft_threshold(zeta, lam / vartheta)
    return np.where(norm <= lam + lam / vartheta, inner, np.where(norm <= a * lam, middle, zeta))


class Dense:
    def __init__(self, z, x, y, weights):
        z, x, self.y, self.weights = (np.asarray(value) for value in (z, x, y, weights))
        self.n, self.q = z.shape
        i, j = np.triu_indices(self.n, 1)
        d = np.eye(self.n)[i] - np.eye(self.n)[j]
        a = np.kron(d, np.eye(self.q))
        self.a = np.hstack([a, np.zeros((len(a), x.shape[1]))])
        self.ata = self.a.T @ self.a
        self.psi = np.hstack([(np.eye(self.n)[:, :, None] * z).reshape(self.n, -1), x])

    def split(self, gamma):
        return gamma[: self.n * self.q].reshape(self.n, self.q), gamma[self.n * self.q :]

    def ridge(self, strength):
        weighted = self.psi.T * self.weights
        return self.split(np.linalg.solve(strength * self.ata + weighted @ self.psi, weighted @ self.y))

    def iterates(self, alpha, beta, lam, *, tau=1.345, a=3.0, vartheta=1.0, tol=1e-3, max_iter=2000):
        """Yield α, β, η, ν and the primal and dual residuals after each iteration."""
        gamma = np.concatenate([np.ravel(alpha), np.ravel(beta)])
        eta = self.a @ gamma
        nu = np.zeros_like(eta)
        for _ in range(max_iter):
            r = self.y - self.psi @ gamma
            weighted = self.psi.T * (self.weights * np.minimum(1, tau / np.maximum(np.abs(r), 1e-300)))
            right = self.a.T @ (vartheta * eta - nu) + weighted @ self.y
            gamma = np.linalg.solve(vartheta * self.ata + weighted @ self.psi, right)
            difference, before = self.a @ gamma, eta
            eta = scad_update((difference + nu / vartheta).reshape(-1, self.q), lam, a, vartheta).ravel()
            nu = nu + vartheta * (difference - eta)
            primal, dual = (
                np.linalg.norm(difference - eta),
                np.linalg.norm(vartheta * self.a.T @ (eta - before)),
            )
            yield *self.split(gamma), eta.reshape(-1, self.q), nu.reshape(-1, self.q), primal, dual
            if primal <= tol:
                return
