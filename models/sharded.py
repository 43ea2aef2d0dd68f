"""One mixture fit across two processes on this machine, each holding half of the data."""

import argparse
import json
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import numpyro
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro.infer import MCMC

import numpyro_levy as nl

GRID = np.array([-3.0, 0.0, 2.0])
TIME_LIMIT = 600


@nl.moment_match(tolerance=0.01)
def model(y):
    g = nl.crm("g", nl.GammaProcess(1.0), nl.NormalInverseGamma(0.0, 0.1, 2.0, 1.0))
    numpyro.sample("y", nl.InfiniteMixture(g), obs=y)


def half_of_the_data(index, size):
    rng = np.random.default_rng(index)
    return np.float32(rng.choice([-3.0, 2.0], size // 2, p=[0.3, 0.7]) + rng.normal(size=size // 2))


def fit(y, draws):
    # As an argument of the compiled program, y stays where it is.
    mcmc = MCMC(
        nl.CRMGibbs(model, "conditional"),
        num_warmup=draws,
        num_samples=draws,
        progress_bar=False,
        jit_model_args=True,
    )
    mcmc.run(jax.random.key(0), y)
    return jax.device_get(mcmc.get_samples())


def mean_density(samples):
    return np.asarray(nl.posterior_density(model, samples, GRID, GRID)).mean(0)


def work(args):
    jax.distributed.initialize(args.address, 2, args.process, coordinator_bind_address=args.address)
    sharding = NamedSharding(
        Mesh(np.array(jax.devices()), "observations"), PartitionSpec("observations")
    )
    samples = fit(
        jax.make_array_from_process_local_data(sharding, half_of_the_data(args.process, args.size)),
        args.draws,
    )
    print(json.dumps(mean_density(samples).tolist()))


def launch(args):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [
        sys.executable,
        __file__,
        f"--size={args.size}",
        f"--draws={args.draws}",
        f"--address={address}",
    ]
    workers = [
        subprocess.Popen([*command, f"--process={index}"], stdout=subprocess.PIPE, text=True)
        for index in (0, 1)
    ]
    try:
        deadline = time.monotonic() + TIME_LIMIT
        while (codes := [worker.poll() for worker in workers]) != [0, 0]:
            if any(codes) or time.monotonic() > deadline:
                sys.exit("error: a worker failed or ran out of time.")
            time.sleep(0.2)
        shared = np.array(json.loads(workers[0].stdout.read().splitlines()[-1]))
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    alone = mean_density(
        fit(np.concatenate([half_of_the_data(index, args.size) for index in (0, 1)]), args.draws)
    )
    print(f"Density at {GRID}\ntwo processes: {shared.round(4)}\none process:   {alone.round(4)}")
    print(f"Largest relative difference: {np.abs(shared / alone - 1).max():.4f}")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--size", type=int, default=40_000, help="simulated observations in all")
    options.add_argument("--draws", type=int, default=150)
    options.add_argument("--address", help=argparse.SUPPRESS)
    options.add_argument("--process", type=int, help=argparse.SUPPRESS)
    args = options.parse_args()
    (launch if args.process is None else work)(args)
