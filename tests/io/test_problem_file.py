"""Problem files as people save and type them."""

import json
import re
import tracemalloc

import pytest
from launch import ROOT

from vi_heston import InputError
from vi_heston.cases import case_text
from vi_heston.io.input.aliases import ALIASES, KEYS, TABLES
from vi_heston.io.input.problem_file import MAX_MEGABYTES, load, parse_setting

CLEAN = case_text("bates") + "# Caf\u00e9\n"


@pytest.fixture
def loaded(tmp_path):
    def load_content(content, changes=None):
        path = tmp_path / "problem.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, changes)

    return load_content


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(loaded, encoding, ending):
    assert loaded(CLEAN.replace("\n", ending).encode(encoding)) == load("bates")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"call"', "\u201ccall\u201d"),
        ('"call"', "Call  # it's bare"),
        ('"call"', '" C "'),
        ('"american"', '"AMERICAN"'),
        ("[model.jumps]", "[ Model.Jumps ]"),
        ("rate = 0.03", "r = 3%"),
        ("rate = 0.03", 'Rate = "3 %"'),
        ("rate = 0.03", "rate\u00a0=\u00a0.03"),
        ("dividend = 0.05", 'q = "0.05"'),
        ("sigma = 0.4", "xi = 0.4"),
        ("rho = -0.5", "\u03c1 = \u22120.5"),
        ("strike = 100", "K = 100."),
        ("maturity = 0.5", "T = 0.5"),
        ("variance = 0.04", "v0 = [4%]"),
        ("spot = [80, 90, ", "S = [\n  80.,\n  90,\n"),
        ("[model]", "format = 1\n[model]"),
    ],
)
def test_other_spellings_give_the_same_problem(loaded, old, new):
    assert loaded(edited(old, new)) == load("bates")


def test_percentages_are_exact_in_a_curve(loaded):
    problem = loaded(edited("rate = 0.03", "rate = [[0.5, 1.1%], [1, 7%]]"))
    assert problem.model.rate == ((0.5, 0.011), (1, 0.07))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate = 0.03", "rate = 0,03", "model.rate = '0,03' has a comma"),
        ("spot = [80, 90, 100, 110, 120]", "spot = 80,90", "a list in .brackets."),
        ("strike = 100", "strike = 1,234", "write 1234 or 1.234"),
        ("strike = 100", "strike = 95%", "cannot be a percentage"),
        ("strike = 100", "strike = 10\u00b2", "option.strike = '10\u00b2' is not allowed"),
        ("strike = 100", "strike = 100\nK = 90", "option.strike is given twice, as strike and as K"),
        ("strike = 100", "strike = 100\nstrike = 90", "repeats.* line 21: 'strike = 90'"),
        ("strike = 100", "strike = 100\nspot = 90", r"write spot under \[at\]"),
        ("strike = 100", "strike: 100", "line 20: 'strike: 100'"),
        ("variance = 0.04", "vol = 0.2", "at.vol is ambiguous"),
        ("rate = 0.03", '"rate%" = 3', "not a known key"),
        ("maturity = 0.5", "maturity = 2027-01-15", "a time in years"),
        ("maturity = 0.5", "maturity = 6m", "a time in years"),
        ("rho = -0.5", "rho = nan", "model.rho = nan is not allowed"),
        ("rho = -0.5", "rho = " + "[" * 5000, "nest too deeply"),
        ("rho = -0.5", "rho = " + "9" * 5000, "not valid TOML"),
        ("[option]", "[[option]]", "must be a table"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_unclear_is_refused_by_name(loaded, old, new, message):
    with pytest.raises(InputError, match=message):
        loaded(edited(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04 and so on", "workbook"),
        (bytes(range(256)), "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "is damaged"),
    ],
    ids=["empty", "workbook", "binary", "cut"],
)
def test_files_that_are_not_text(loaded, content, message):
    with pytest.raises(InputError, match=message):
        loaded(content)


def test_missing_files_directories_and_huge_files(tmp_path):
    with pytest.raises(InputError, match=r"does not exist.*Did you mean ikonen-toivanen"):
        load("ikonen_toivonen")
    with pytest.raises(InputError, match="is a directory"):
        load(tmp_path)
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(InputError, match=f"limit .* is {MAX_MEGABYTES} MB"):
        load(tmp_path / "huge.toml")


def test_an_output_directory_does_not_hide_the_case_of_its_name(tmp_path, monkeypatch):
    (tmp_path / "bates").mkdir()
    monkeypatch.chdir(tmp_path)
    assert load("bates").model.jumps.intensity == 5


def test_changes_come_before_validation(loaded):
    problem = loaded(edited("rho = -0.5", "rho = 3"), {"model.rho": 0.3, "model.jumps": None, "r": "7%"})
    assert (problem.model.rho, problem.model.jumps, problem.model.rate) == (0.3, None, 0.07)


def test_switching_engine_drops_the_settings_meant_for_the_other(loaded):
    text = CLEAN + '[engine]\nname = "tree"\nsteps = 50\nscheme = "upwind"\n'
    assert loaded(text, {"engine.name": "Tree"}).engine.steps == 50
    engine = loaded(text, {"engine.name": "mc"}).engine
    assert (engine.steps, engine.scheme) == (None, None)
    assert loaded(text, {"engine.name": "mc", "engine.steps": 8}).engine.steps == 8
    assert loaded(CLEAN + "[engine]\nsteps = 50\n", {"engine.name": "mc"}).engine.steps == 50


def test_a_mesh_is_found_beside_the_file_but_a_changed_one_is_not_moved(loaded, tmp_path):
    text = CLEAN + '[engine]\nmesh = "Fine.msh"\n'
    assert loaded(text).engine.mesh == str(tmp_path / "Fine.msh")
    assert loaded(text, {"engine.mesh": "other.msh"}).engine.mesh == "other.msh"


@pytest.mark.parametrize(
    ("setting", "key", "value"),
    [
        ("model.rho=-0.5", "model.rho", -0.5),
        (" rho = 1e-1 ", "model.rho", 0.1),
        ("engine.cells=[64, 32]", "engine.cells", [64, 32]),
        ("option.type=put", "option.type", "put"),
        ('option.type="put"', "option.type", "put"),
        ("option.barrier={upper=13}", "option.barrier", {"upper": 13}),
        ("engine.extrapolate=false", "engine.extrapolate", False),
        ("engine.petsc_options=-pc_type lu -x=1", "engine.petsc_options", "-pc_type lu -x=1"),
        ("engine.mesh=2#a.msh", "engine.mesh", "2#a.msh"),
        ("engine=tree", "engine.name", "tree"),
        ("engine={steps=8}", "engine", {"steps": 8}),
        ("model.jumps=none", "model.jumps", None),
    ],
)
def test_settings(setting, key, value):
    assert parse_setting(setting) == (key, value)


@pytest.mark.parametrize("setting", ["model.rho", "=1", "model.rho="])
def test_a_setting_needs_a_key_and_a_value(setting):
    with pytest.raises(InputError, match=r"table\.key=VALUE"):
        parse_setting(setting)


@pytest.mark.parametrize("spots", ["90,95", "90,100", "90,100.5", "90,100,110", "90 100"])
def test_a_list_without_brackets_is_not_taken_for_one_number(spots):
    with pytest.raises(InputError, match=f"^at.spot = '{spots}'"):
        load("bates", dict([parse_setting(f"at.spot={spots}")]))


@pytest.mark.parametrize(
    "spots",
    [
        "[1,195.25, 1,300]",
        "[1,200,1,300]",
        "[1,250]",
        "[950, 1,050]",
        "[\n 1,200, # low\n 1,300,\n]",
        "[1195,5, 1300]",
    ],
)
def test_commas_inside_the_numbers_of_a_list_are_refused(loaded, spots):
    text = edited("strike = 100", "strike = 1250")
    with pytest.raises(InputError, match="ambiguous"):
        loaded(text.replace("[80, 90, 100, 110, 120]", spots))
    with pytest.raises(InputError, match="ambiguous"):
        loaded(text, dict([parse_setting(f"at.spot={spots}")]))


@pytest.mark.parametrize("setting", ["at.variance=[0,04]", "at.time=[0,25, 0,5]", "rate=[[1, 0,05]]"])
def test_decimal_commas_in_a_list_are_refused(setting):
    with pytest.raises(InputError, match="ambiguous list"):
        parse_setting(setting)


@pytest.mark.parametrize(
    ("strike", "spots"),
    [
        (100, "[95,105]"),
        (100, "[1,100,1000]"),
        (100, "[90,100, 110]"),
        (1250, "[1, 250]"),
        (1250, "[900,950,1300]"),
    ],
)
def test_a_list_without_spaces_is_read_where_it_is_plain(loaded, strike, spots):
    text = edited("strike = 100", f"strike = {strike}  # [1,050]").replace("[80, 90, 100, 110, 120]", spots)
    assert list(loaded(text).at.spot) == json.loads(spots)


DEEP = {
    "key": "a." * 30_000 + "a = 1",
    "quoted key": '"a" . ' * 30_000 + "a = 1",
    "curly key": "\u201ca\u201d." * 30_000 + "a = 1",
    "table": "[" + "a." * 30_000 + "a]",
    "inline key": "b = {" + "a." * 30_000 + "a = 1}",
    "inline tables": "b = " + "{a.a.a.a.a = " * 200 + "1" + "}" * 200,
    "many tables": "".join(f"[t{n}.a.a.a.a.a.a.a]\n" for n in range(20_000)),
}


@pytest.mark.parametrize("line", DEEP.values(), ids=DEEP)
def test_deep_keys_are_refused_in_little_memory(loaded, line):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"nest too deeply|more than 1,000 keys"):
            loaded(CLEAN + line)
        assert tracemalloc.get_traced_memory()[1] < 2 * MAX_MEGABYTES * 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "setting", ["a." * 3000 + "a=1", "option.barrier={" + "a." * 3000 + "a=1}"], ids=["key", "value"]
)
def test_a_deep_setting_is_refused(setting):
    with pytest.raises(InputError, match="too deeply"):
        parse_setting(setting)


def test_the_manual_has_every_key_and_alias():
    quoted = set(re.findall(r"`([^`\n]+)`", (ROOT / "docs/problem-file.md").read_text(encoding="utf-8")))
    assert {key.rpartition(".")[2] for key in KEYS if key not in TABLES} <= quoted
    assert {alias for names in ALIASES.values() for alias in names.split()} <= set(map(str.lower, quoted))
