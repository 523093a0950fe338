"""Rain on four real archives: fills of 8 x 8 holes beside a stencil's, and simulations beside
the data and pysteps' generator."""

import argparse
import contextlib
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import gmrfdask as gd

# Name: files, and the (sample, y, x) cut that is used. Dry frames stay in.
ARCHIVES = {
    "KNMI": ("rain/knmi/*.h5", np.s_[::7, 220:640, 160:580]),
    "OPERA": ("rain/opera/*.hdf", np.s_[:1, 700:1500, 600:1400]),
    "OpenMRG": ("rain/openmrg_rad_8d.nc", np.s_[::6]),
    "CHIRPS": ("rain/CHIRPS5km.tif", np.s_[:]),
}
SIDE, SHARE, DRAWS, LEAST_FIELDS = 8, 0.2, 4, 8
LAGS = (1, 5, 20)


def holes(frames, rng):
    hidden = np.zeros(frames.shape, bool)
    for mask in hidden:
        count = round(SHARE * mask.size / SIDE**2)
        for top, left in rng.integers(np.subtract(mask.shape, SIDE - 1), size=(count, 2)):
            mask[top : top + SIDE, left : left + SIDE] = True
    return hidden & ~np.isnan(frames)


def stencil(x):
    """The model of ``gmrfdask fill --stencil``."""
    stats = gd.lattice_stats(x)
    return gd.fit_gmrf(stats, min(gd.select_neighbourhood(stats).order, 6))


def fill_scores(gappy, model, hidden, truth):
    layers = gd.fill_with_uncertainty(gappy, model, domain=hidden).compute()
    filled, lower, upper = (layers[n].to_numpy()[hidden] for n in ("filled", "lower", "upper"))
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "rmse": np.sqrt(np.mean((filled - truth) ** 2)),
        "interval score": np.mean(upper - lower + 40 * missed),
        "covered: wet": np.mean(missed[truth > 0] == 0),
        "heavy": np.mean(missed[filled > np.quantile(truth[truth > 0], 0.9)] == 0),
        "total": filled.sum() / truth.sum(),
    }


def draw_scores(gappy, model, hidden, truth):
    drawn = gd.draw_gaps(gappy, model, domain=hidden, draws=DRAWS, seed=0).to_numpy()[:, hidden]
    return {
        "drawn total": drawn.mean() / truth.mean(),
        "drawn wet": np.mean(drawn > 0) / np.mean(truth > 0),
    }


def statistics(frames):
    values = frames[~np.isnan(frames)]
    found = {"wet": np.mean(values > 0), "variance": values.var(), "99%": np.quantile(values, 0.99)}
    for lag in LAGS:
        steps = frames[:, lag:] - frames[:, :-lag], frames[:, :, lag:] - frames[:, :, :-lag]
        found[f"lag {lag}"] = np.mean([np.nanmean(each**2) / 2 for each in steps])
    return pd.Series(found)


def from_pysteps(frames, count):
    """Noise with each frame's own spectrum in decibels, given that frame's own values."""
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps.noise import fftgenerators
        from pysteps.postprocessing.probmatching import nonparam_match_empirical_cdf
        from pysteps.utils.transformation import dB_transform

    rng, fields = np.random.RandomState(0), []
    for number in range(count):
        rain = np.nan_to_num(frame := frames[number % len(frames)])
        field = frame.copy()
        if rain.any():
            decibels = dB_transform(rain, threshold=np.quantile(rain[rain > 0], 0.01))[0]
            shaping = fftgenerators.initialize_nonparam_2d_fft_filter(decibels)
            noise = fftgenerators.generate_noise_2d_fft_filter(shaping, randstate=rng)
            if np.isfinite(noise).all():  # a few equal drops have no spectrum, and stay as they are
                seen = ~np.isnan(frame)
                field[seen] = nonparam_match_empirical_cdf(noise[seen], frame[seen])
        fields.append(field)
    return np.array(fields)


def picture(sources, path):
    """Show of each source the frame whose total is at the 90th percentile of its own."""
    figure = Figure(figsize=(7.2, 5.6), layout="constrained")
    for panels, (name, fields) in zip(figure.subplots(3, 4).T, sources.items(), strict=False):
        wet = fields["data"][fields["data"] > 0]
        norm = LogNorm(*np.quantile(wet, [0.02, 0.999]))
        for axes, (source, frames) in zip(panels, fields.items(), strict=True):
            shown = frames[np.argsort(np.nansum(frames, axis=(1, 2)))[int(0.9 * len(frames))]]
            axes.imshow(np.isnan(shown), cmap="Greys", vmin=0, vmax=6)
            axes.imshow(np.where(shown > 0, shown, np.nan), "YlGnBu", norm)
            axes.set(xticks=[], yticks=[])
            axes.set_title(f"{name}: {source}", fontsize=9)
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public files")
    parser.add_argument("--archives", nargs="+", default=ARCHIVES, choices=ARCHIVES)
    parser.add_argument("--picture", type=Path, default="rain.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gd.GmrfWarning)
    sources = {}
    for name in options.archives:
        pattern, cut = ARCHIVES[name]
        frames = gd.open_lattice(str(options.data / pattern))[cut].to_numpy().astype(float)
        hidden = holes(frames, np.random.default_rng(1))
        gappy, truth = np.where(hidden, np.nan, frames), frames[hidden]
        model = gd.fit_field(gappy, time=False)
        ours = fill_scores(gappy, model, hidden, truth) | draw_scores(gappy, model, hidden, truth)
        fills = {"field": ours, "stencil": fill_scores(gappy, stencil(gappy), hidden, truth)}
        print(f"\n{name}\n{pd.DataFrame(fills).T.round(4).to_string()}")

        count = max(len(frames), LEAST_FIELDS)
        fields = {"gmrfdask": gd.simulate(model, samples=count, seed=0).to_numpy()}
        fields["pysteps"] = from_pysteps(frames, count)
        ratios = pd.DataFrame({n: statistics(f) / statistics(frames) for n, f in fields.items()}).T
        ratios["least"] = [np.nanmin(each) for each in fields.values()]
        print(ratios.round(2).to_string(), flush=True)
        sources[name] = {"data": frames} | fields
        picture(sources, options.picture)


if __name__ == "__main__":
    main()
