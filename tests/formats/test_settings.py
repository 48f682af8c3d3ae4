from typing import Annotated, Literal

import pytest
from pydantic import Field

from ccqns_lab.core.errors import DoubtfulResult, InputError
from ccqns_lab.io.settings import StrictModel, read_toml, read_yaml, validate


class White(StrictModel):
    kind: Literal["white"]
    level_per_s: float = Field(ge=0)


class Telegraph(StrictModel):
    kind: Literal["telegraph"]
    rate_per_s: float


class Device(StrictModel):
    t1_ns: float | None = None
    noise: tuple[Annotated[White | Telegraph, Field(discriminator="kind")], ...] = ()


TOML = """t1_ns = 5e4

[[noise]]
kind = "telegraph"
rate_per_s = 1e6

[[noise]]  # détail
kind = "white"
level_per_s = 100
"""
YAML = """t1_ns: 5e4
noise:
  - kind: telegraph
    rate_per_s: 1e6
  - kind: white  # détail
    level_per_s: 100
"""
DEVICE = Device(
    t1_ns=5e4, noise=(Telegraph(kind="telegraph", rate_per_s=1e6), White(kind="white", level_per_s=100))
)


def refusal(read, path):
    with pytest.raises(InputError) as caught:
        validate(Device, read(path), source=path)
    return str(caught.value).removeprefix(str(path))


@pytest.mark.parametrize(("read", "text"), [(read_toml, TOML), (read_yaml, YAML)])
@pytest.mark.parametrize(
    "resave",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: f"```toml\n{text}```\n".replace(" ", "\xa0"),
        lambda text: text.replace("100", '"100"'),
    ],
)
def test_settings_read_however_they_were_saved(saved, read, text, resave):
    assert validate(Device, read(saved(resave(text)))) == DEVICE


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "level_per_s",
            "levl_per_s",
            ", line 9: The key 'levl_per_s' is unknown. Did you mean 'level_per_s'?",
        ),
        ("t1_ns", "colour", ", line 1: The key 'colour' is unknown. The keys here are t1_ns, noise."),
        ("= 100", "= -1", ", line 9: level_per_s must be greater than or equal to 0, but is -1."),
        ("= 100", "= nan", ", line 9: level_per_s must be a finite number, but is nan."),
        ("= 100", "= true", ", line 9: level_per_s must be a number, but is true."),
        ("= 100", '= "high"', ", line 9: level_per_s must be a valid number, but is 'high'."),
        ("level_per_s = 100", "", ", line 7: The key 'level_per_s' must be given, but is missing."),
        ('kind = "white"', "", ", line 7: The key 'kind' must be given, but is missing."),
        (
            '"white"',
            '"whyte"',
            ", line 8: kind must be one of 'white', 'telegraph', but is 'whyte'. Did you mean",
        ),
        ("= 100", "= 1,5", ", line 9: The file must be valid TOML. Expected newline"),
        (TOML, '[noise]\nkind = "white"', ", line 1: noise must be a list (of tables: [[noise]])"),
        (TOML, "a = " + "[" * 5000, ": The file must be valid TOML."),
        (TOML, "a = " + "9" * 5000, ": The file must be valid TOML."),
    ],
    ids=lambda text: text[:20],
)
def test_toml_faults_name_line_and_cause(saved, right, wrong, message):
    assert refusal(read_toml, saved(TOML.replace(right, wrong))).startswith(message)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "level_per_s",
            "levl_per_s",
            ", line 6: The key 'levl_per_s' is unknown. Did you mean 'level_per_s'?",
        ),
        (" 100", "", ", line 6: level_per_s must be a valid number, but is empty."),
        ("    level", "\tlevel", ", line 6: The file must be valid YAML. Indent with spaces, not tabs."),
        ("noise:", "t1_ns: 1\nnoise:", ", line 2: The file must be valid YAML. Found duplicate key"),
        (YAML, "just words", ": The file must hold keys with values"),
        (YAML, "a: &a [*a]", ": The file must hold at most"),
    ],
    ids=lambda text: text[:20],
)
def test_yaml_faults_name_line_and_cause(saved, right, wrong, message):
    assert refusal(read_yaml, saved(YAML.replace(right, wrong))).startswith(message)


def test_yaml_builds_no_python_objects(saved, tmp_path):
    path = saved(f"t1_ns: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert refusal(read_yaml, path).startswith(", line 1: The file must be valid YAML.")
    assert not (tmp_path / "made").exists()


def test_a_part_of_a_file_is_placed_in_the_whole(saved):
    path = saved(YAML)
    with pytest.raises(InputError, match="line 4: The key 'rate_per_s' is unknown"):
        validate(White, read_yaml(path)["noise"][0], source=path, at=("noise", 0))


def test_seconds_for_nanoseconds_get_a_warning(saved):
    with pytest.warns(DoubtfulResult, match="line 1: t1_ns is 5e-05, which looks like seconds"):
        read_toml(saved(TOML.replace("5e4", "5e-5")))
