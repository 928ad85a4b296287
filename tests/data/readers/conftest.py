import shlex
import warnings

import pytest
import typer

from osdl.cli.flags.reading import with_read_options
from osdl.core.errors import OsdlError
from osdl.data.readers import ReadWarning, read_ratings


@pytest.fixture
def outcome(saved):
    """The sorted ratings of a source, or None if it is refused, and all that the reader said."""

    def read(source, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReadWarning)
            try:
                frame = read_ratings(saved(source) if isinstance(source, str | bytes) else source, **options)
            except OsdlError as error:
                return None, str(error)
        return sorted(frame.itertuples(index=False, name=None)), " ".join(str(each.message) for each in caught)

    return read


@pytest.fixture(scope="session")
def options_of():
    """The options that the command line makes of some flags."""
    app = typer.Typer()
    app.command()(with_read_options(lambda options: options))
    command = typer.main.get_command(app)
    return lambda flags: command.main(shlex.split(flags), standalone_mode=False)


@pytest.fixture
def advised(outcome, options_of):
    """The ratings that come of following advice to the letter. Each piece must be what the reader has just said."""

    def follow(source, *advice):
        flags = ""
        for piece in advice:
            assert f"pass {piece}" in outcome(source, options=options_of(flags))[1]
            flags += f" {piece}"
        rows, said = outcome(source, options=options_of(flags))
        assert rows is not None, said
        return rows

    return follow
