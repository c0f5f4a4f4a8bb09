"""`zims profile list` and `zims profile show`."""

from typing import Annotated

import typer

from radio.cli import common

app = typer.Typer(help="List and show profiles.", no_args_is_help=True)


@app.command("list")
def list_(
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """List the shipped profiles."""
    from radio.profiles import list_profiles

    common.load(profile, settings)
    shipped = list_profiles()
    rows = [{"name": name, "description": text} for name, text in shipped.items()]
    common.finish({"profiles": rows}, common.table([list(row) for row in shipped.items()]), as_json)


@app.command()
def show(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME|FILE]", help="The same as --profile.", show_default=False),
    ] = None,
    profile: common.ProfileName = "sim",
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Print a profile in full, as TOML, with the numerology that follows from it."""
    import json

    from radio.profiles import profile_to_toml

    loaded = common.load(name or profile, settings)
    layout = loaded.layout()
    figures = {
        "sample_rate_hz": loaded.radio.sample_rate_hz,
        "symbol_samples": layout.timing.period_samples,
        "data_samples": layout.timing.data_samples,
        "zero_samples": layout.timing.zero_samples,
        "transition_samples": layout.timing.transition_samples,
        "window_samples": layout.window_samples,
        "frame_samples": layout.frame_samples,
        "alpha": layout.timing.alpha,
        "rho": float(layout.window_fraction),
    }
    comments = "".join(f"# {key} = {value:.8g}\n" for key, value in figures.items())
    keys = json.loads(loaded.model_dump_json(), parse_constant=lambda _: "off")
    text = "" if as_json else f"{comments}\n{profile_to_toml(loaded)}".rstrip()
    common.finish({**figures, "profile": keys}, text, as_json)
