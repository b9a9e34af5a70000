import pytest

from jaxpso import cli


@pytest.fixture
def command(capsys):
    def call(*arguments, code=0):
        returned = cli.main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        assert returned == code, captured.err
        return captured

    return call
