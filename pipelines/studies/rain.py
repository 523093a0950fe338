"""Rain on four real archives under the default fit: fills of square holes beside a stencil's,
and simulations beside the data and pysteps' generator."""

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
    "KNMI": ("rain/knmi/*.h5", np.s_[20:26, 330:490, 250:410]),
    "OPERA": ("rain/opera/*.hdf", np.s_[4:7, 700:1100, 1000:1400]),
    "OpenMRG": ("rain/openmrg_rad_8d.nc", np.s_[1920:2040]),
    "CHIRPS": ("rain/CHIRPS5km.tif", np.s_[:]),
}
# Simulations are cheap, and are set beside more of each archive.
SIMULATED = {
    "KNMI": np.s_[::7, 220:640, 160:580],
    "OPERA": np.s_[:1],
    "OpenMRG": np.s_[::6],
    "CHIRPS": np.s_[:],
}
LAYOUTS = 4
LAGS = (1, 5, 20)


def layouts(frames, side, rng):
    """Deal each frame's squares among the layouts, so that every cell is hidden in one of them."""
    dealt = np.empty(frames.shape, int)
    for frame in dealt:
        rows, columns = ((np.arange(size) + rng.integers(side)) // side for size in frame.shape)
        order = rng.permutation((rows[-1] + 1) * (columns[-1] + 1)) + rng.integers(LAYOUTS)
        frame[:] = (order % LAYOUTS).reshape(rows[-1] + 1, -1)[np.ix_(rows, columns)]
    return [(dealt == number) & ~np.isnan(frames) for number in range(LAYOUTS)]


def stencil(x):
    """The model of ``gmrfdask fill --stencil``."""
    stats = gd.lattice_stats(x)
    return gd.fit_gmrf(stats, min(gd.select_neighbourhood(stats).order, 6))


def outcome(frames, hidden, model, seed):
    """Return a row for each hidden cell."""
    gappy = np.where(hidden, np.nan, frames)
    layers = gd.fill_with_uncertainty(gappy, model, domain=hidden).compute()
    cells = {name: layers[name].to_numpy()[hidden] for name in ("filled", "lower", "upper")}
    if isinstance(model, gd.FieldModel):
        cells["drawn"] = gd.draw_gaps(gappy, model, domain=hidden, seed=seed).to_numpy()[0, hidden]
    return pd.DataFrame(cells | {"true": frames[hidden]})


def scores(cells):
    true, filled = cells["true"], cells["filled"]
    missed = (cells["lower"] - true).clip(0) + (true - cells["upper"]).clip(0)
    found = {
        "rmse": np.sqrt(np.mean((filled - true) ** 2)),
        "interval score": np.mean(cells["upper"] - cells["lower"] + 40 * missed),
        "covered: wet": np.mean(missed[true > 0] == 0),
        "heavy": np.mean(missed[filled > true[true > 0].quantile(0.9)] == 0),
        "total": filled.sum() / true.sum(),
    }
    if "drawn" in cells:
        found["drawn total"] = cells["drawn"].sum() / true.sum()
        found["drawn wet"] = np.sum(cells["drawn"] > 0) / np.sum(true > 0)
    return found


def fills(frames, side, refit):
    """Score each layout and all together. Unless they ``refit``, all use the first one's model."""
    rows, masks = {}, layouts(frames, side, np.random.default_rng(1))
    for label, fit in {"field": gd.fit_field, "stencil": stencil}.items():
        parts = []
        for number, hidden in enumerate(masks):
            if refit or not number:
                model = fit(np.where(hidden, np.nan, frames))
            parts.append(outcome(frames, hidden, model, number))
            rows[label, number] = scores(parts[-1])
        rows[label, "all"] = scores(pd.concat(parts, ignore_index=True))
    return pd.DataFrame(rows).T


def statistics(frames):
    values = frames[~np.isnan(frames)]
    found = {"wet": np.mean(values > 0), "variance": values.var(), "99%": np.quantile(values, 0.99)}
    found |= {f"lag {lag}": semivariance(frames, lag) for lag in LAGS}
    return pd.Series(found | {"edges": semivariance(np.sign(frames), 1)})


def semivariance(frames, lag):
    steps = frames[:, lag:] - frames[:, :-lag], frames[:, :, lag:] - frames[:, :, :-lag]
    return np.mean([np.nanmean(each**2) / 2 for each in steps])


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


def simulations(frames):
    """Return the data and as many fields from each generator."""
    count = len(frames)
    model = gd.fit_field(frames, time=False)  # time has a part only in sequences
    fields = gd.simulate(model, samples=count, seed=0).to_numpy()
    return {"data": frames, "gmrfdask": fields, "pysteps": from_pysteps(frames, count)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public files")
    parser.add_argument("part", choices=["fills", "simulations"])
    parser.add_argument("--archives", nargs="+", default=ARCHIVES, choices=ARCHIVES)
    parser.add_argument("--side", type=int, default=8, help="of the holes")
    parser.add_argument("--refit", action="store_true", help="for each layout of holes")
    parser.add_argument("--picture", type=Path, default="rain.png")
    options, sources = parser.parse_args(argv), {}
    warnings.simplefilter("ignore", gd.GmrfWarning)
    for name in options.archives:
        pattern, cut = ARCHIVES[name]
        cut = cut if options.part == "fills" else SIMULATED[name]
        frames = gd.open_lattice(str(options.data / pattern))[cut].to_numpy().astype(float)
        if options.part == "fills":
            table = fills(frames, options.side, options.refit)
        else:
            sources[name] = simulations(frames)
            data, *others = map(statistics, sources[name].values())
            table = pd.DataFrame(others, list(sources[name])[1:]) / data
            table["least"] = [np.nanmin(sources[name][each]) for each in table.index]
            picture(sources, options.picture)
        print(f"\n{name}\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
