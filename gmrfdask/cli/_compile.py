"""The compile command."""

import sys
import time

import click


@click.command()
def command() -> None:
    """Compile every kernel now, so that no later run or worker has to.

    The code is kept in NUMBA_CACHE_DIR if that is set, and else beside the package, or in your
    cache folder if that is read-only. It suits this kind of CPU only. For all x86 CPUs with AVX2,
    set NUMBA_CPU_NAME=x86-64-v3 and NUMBA_CPU_FEATURES="", now and in later runs.
    """
    from gmrfdask._kernels._cache import cache_folders
    from gmrfdask._kernels._signatures import LISTING, read_line
    from gmrfdask._kernels._watcher import watcher

    start = time.monotonic()
    kernels = [read_line(line) for line in LISTING.read_text().splitlines()]
    errors, compiled = sys.stderr, 0
    bar = click.progressbar(kernels, label="Compiling", file=errors, hidden=not errors.isatty())
    with watcher.on_request(), bar:
        for kernel, signature in bar:
            kernel.compile(signature)
            compiled += signature in kernel.stats.cache_misses
    cpu = kernel.targetctx.codegen().magic_tuple()[1]
    folders = " and ".join(str(folder) for folder in cache_folders() if any(folder.glob("*.nbc")))
    click.echo(
        f"All {len(kernels)} kernels are ready for the CPU {cpu}, in {folders}. "
        f"{compiled} had to be compiled, which took {time.monotonic() - start:.0f} s."
    )
