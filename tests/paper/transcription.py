"""The paper's recursion written out step by step in float64: the yardstick for the tuned path."""

import torch

from deep2bsde_cli.network.config import ACTIVATIONS


def normalise(x, weights, name, copy):
    width = x.shape[1]
    scale, shift = (weights[f"{name}.{part}"].view(-1, width)[copy] for part in ("scale", "shift"))
    return (x - x.mean(0)) / torch.sqrt(x.var(0, unbiased=False) + 1e-6) * scale + shift


def network(x, weights, name, copy, activation):
    if f"{name}.input_norm.scale" in weights:
        x = normalise(x, weights, f"{name}.input_norm", copy)
    hidden = sum(key.startswith(f"{name}.hidden_layers") and key.endswith(".weight") for key in weights)
    for layer in [*(f"{name}.hidden_layers.{k}" for k in range(hidden)), f"{name}.last"]:
        x = x @ weights[f"{layer}.weight"][copy]
        if f"{layer}.bias" in weights:
            x = x + weights[f"{layer}.bias"][copy]
        else:
            x = normalise(x, weights, f"{layer}.norm", copy)
        if not layer.endswith("last"):
            x = ACTIVATIONS[activation](x)
    return x


def sigma_matrix(pde, t, x):
    sigma = pde.sigma(t, x)
    return sigma if sigma.dim() == 3 else torch.diag_embed(sigma.reshape(len(x), -1).expand_as(x))


def loss(pde, settings, weights, times, dw):
    steps, batch, d = dw.shape
    xs = [pde.x0.expand(batch, d)]
    for n in range(steps):
        t, x = times[n].expand(batch), xs[n]
        drift = pde.mu(t, x).reshape(batch, -1) if pde.mu else 0
        xs.append(x + drift * (times[n + 1] - times[n]) + torch.einsum("bij,bj->bi", sigma_matrix(pde, t, x), dw[n]))

    def output(name, n):
        activation = settings.network.activation
        if settings.network.name != "shared":
            return network(xs[n], weights, name, n - 1, activation)
        inputs = torch.cat([torch.cat([times[k].expand(batch, 1), xs[k]], 1) for k in range(1, steps)])
        return network(inputs, weights, name, 0, activation)[(n - 1) * batch : n * batch]

    y, z = weights["start.y"].expand(batch), weights["start.z"].expand(batch, d)
    a, gamma = weights["start.drift"].expand(batch, d), weights["start.gamma"].expand(batch, d, d)
    for n in range(steps):
        if n > 0:
            a, gamma = output("later.drift", n) / d, output("later.gamma", n).view(batch, d, d) / d**2
        t, h, dx = times[n].expand(batch), times[n + 1] - times[n], xs[n + 1] - xs[n]
        sigma = sigma_matrix(pde, t, xs[n])
        second_order = torch.einsum("bik,bjk,bji->b", sigma, sigma, gamma) * h
        if settings.discretization.name == "taylor":
            second_order = torch.einsum("bi,bij,bj->b", dx, gamma, dx)
        hess = pde.hessian(gamma if pde.reads_dense else gamma.diagonal(dim1=1, dim2=2))
        y = y + pde.f(t, xs[n], y, z, hess) * h + 0.5 * second_order + (z * dx).sum(1)
        z = z + a * h + torch.einsum("bij,bj->bi", gamma, dx)
    return ((y - pde.g(xs[-1])) ** 2).mean()
