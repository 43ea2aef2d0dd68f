"""Find the hidden parts of noisy images with a linear-Gaussian latent feature model."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_levy as nl

MAX_FEATURES = 24


def model(y, max_features=MAX_FEATURES):
    size = np.sqrt(2) * (y**2).mean() ** 0.5  # the priors follow the data's magnitude
    mass = numpyro.sample("mass", dist.Gamma(1.0, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(size))
    scale = numpyro.sample("scale", dist.HalfNormal(size))
    z = numpyro.sample("z", nl.IndianBuffet(nl.BetaProcess(mass, 1.0), len(y), max_features))
    weights = numpyro.sample(
        "weights", dist.Normal(0, scale).expand([max_features, y.shape[1]]).to_event(2)
    )
    numpyro.sample("y", dist.Normal(z @ weights, noise).to_event(1), obs=y)


# Four 0/1 patterns, each in its own quarter of a 6 by 6 image.
SHAPES = ["010111010", "111101111", "100110111", "111010010"]
PATTERNS = np.array(
    [
        np.kron(np.eye(4)[k].reshape(2, 2), np.reshape([*map(int, shape)], (3, 3))).ravel()
        for k, shape in enumerate(SHAPES)
    ]
)


def noisy_images(seed, count=100):
    rng = np.random.default_rng(seed)
    return rng.integers(2, size=(count, 4)) @ PATTERNS + 0.5 * rng.normal(size=(count, 36))


def main(script):
    y = script.numbers(script.table(noisy_images(script.args.seed)))
    fit = nl.fit_model(
        model, y, script.args.max_features, **script.settings(num_chains=2, num_samples=500)
    )
    print(fit.summary().round(3))

    z, weights = (np.asarray(fit.samples[name][-1]) for name in ("z", "weights"))
    order = np.argsort(-z.sum(0))[: min(8, z.any(0).sum())]
    side = round(y.shape[1] ** 0.5)
    shape = (side, side) if side**2 == y.shape[1] else (1, -1)
    _, axes = plt.subplots(2, max(len(order), 4), figsize=(9, 4.2), layout="constrained")
    panels = [
        (axes[0], [(row, "image") for row in y]),
        (axes[1], [(weights[k], f"in {z[:, k].sum():.0f} of {len(y)}") for k in order]),
    ]
    for ax in axes.flat:
        ax.set_axis_off()
    for row, pictures in panels:
        for ax, (picture, title) in zip(row, pictures, strict=False):
            ax.imshow(
                picture.reshape(shape),
                cmap="gray_r",
                vmin=np.quantile(y, 0.05),
                vmax=np.quantile(y, 0.95),
            )
            ax.set_title(title)
    script.save(fit, axes[0, 0])


if __name__ == "__main__":
    script = nl.Script(__doc__, "features.png", "the pixels, with a row for each image")
    script.add_argument("--max-features", type=int, default=MAX_FEATURES)
    script.run(main)
