"""sbi's NPE on a table of simulations. It runs in an environment that has sbi, and not jaxabc."""

import sys
import time

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import embedding_nets, posterior_nn


def embedding(problem: str, shape: tuple[int, ...]) -> torch.nn.Module:
    """The kind that sbi's guide advises for each shape of data."""
    if problem == "race":
        trial = embedding_nets.FCEmbedding(shape[1], 20, num_layers=2, num_hiddens=40)
        return embedding_nets.PermutationInvariantEmbedding(trial, 20, aggregation_fn="mean")
    if problem == "learning":
        return embedding_nets.CNNEmbedding(shape[1:], in_channels=shape[0])
    return embedding_nets.FCEmbedding(shape[0], 20, num_hiddens=100)


def main(problem: str, given: str, found: str) -> None:
    torch.manual_seed(0)
    table = {name: torch.as_tensor(x, dtype=torch.float32) for name, x in np.load(given).items()}
    data, observed = (table[x].mT if problem == "learning" else table[x] for x in ("x", "observed"))
    if problem == "race":  # Scaled alike in every trial, as the guide advises, and with tame tails.
        for x in observed, data:
            x[..., 1] = x[..., 1].log()
        data, observed = ((x - data.mean((0, 1))) / data.std((0, 1)) for x in (data, observed))
    started = time.process_time()
    network = embedding(problem, tuple(data.shape[1:]))
    scaling = "none" if problem == "race" else "independent"
    inference = NPE(density_estimator=posterior_nn("nsf", embedding_net=network, z_score_x=scaling))
    inference.append_simulations(table["theta"], data.contiguous())
    estimator = inference.train(max_num_epochs=150)
    seconds = time.process_time() - started
    with torch.no_grad():
        started = time.process_time()
        draws = estimator.sample((4000,), observed.contiguous()).swapaxes(0, 1)
    rate = 4 * len(observed) / (time.process_time() - started)
    np.savez(found, draws=draws.numpy(), seconds=seconds, rate=rate)


if __name__ == "__main__":
    main(*sys.argv[1:])
