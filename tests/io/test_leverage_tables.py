"""Leverage tables as people save them, and models as text in every stored format."""

import json

import numpy as np
import pytest

import vi_heston
from vi_heston import InputError, Model, plots
from vi_heston.cases import case_text
from vi_heston.io.input.variations import parse_variations

QUICK = {"tol": 1e-3}
TABLE = {"times": [0, 1], "spots": [80, 100, 1200], "values": [[1.2, 1, 0.5], [1.5, 1.1, 0.6]]}
WIDE = "time,80,100,1200\n0,1.2,1,0.5\n1,1.5,1.1,0.6\n"
LAYOUTS = {
    "wide": WIDE,
    "transposed": "spot/time,0,1\n1200,0.5,0.6\n80,1.2,1.5\n100,1,1.1\n",
    "long": "# fitted\nSpot,Leverage,Time (years)\n80,1.2,0\n100,1,0\n1200,.5,0\n\n80,1.5,1\n100,1.1,1\n1200,.6,1\n",
    "german": "\ufefft;80;100;1.200,0;\r\n0;1,2;1;0,5;\r\n1;1,5;1,1;0,6;\r\n",
    "tabs": WIDE.replace(",", "\t"),
    "titled, with tenors": "Fitted today\n" + WIDE.replace("\n1,", "\n12M,"),
    "in days, by a title": "Time in days\n" + WIDE.replace("\n1,", "\n365,"),
    "in months, by a heading": WIDE.replace("time", "time (months)").replace("\n1,", "\n12,"),
    "with three decimals": "time;80;100;1200\n0;1.200;1;0.500\n1;1.500;1.100;0.600\n",
    "with a total": WIDE + "Total,2.7,2.1,1.1\n",
    "pandas": ",time,80,100,1200\n0,0,1.2,1,0.5\n1,1,1.5,1.1,0.6\n",
}


def problem_file(folder, text):
    folder.mkdir(exist_ok=True)
    (folder / "table.csv").write_text(text)
    path = folder / "put.toml"
    path.write_text(case_text("feller-violated").replace("[model]", '[model]\nleverage = "table.csv"'))
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert vi_heston.load(problem_file(tmp_path, LAYOUTS[layout])).to_dict()["model"]["leverage"] == TABLE


def test_it_is_linear_between_its_points_and_flat_beyond(tmp_path):
    (path := tmp_path / "ragged.csv").write_text("time,spot,leverage\n1,80,2\n1,120,1\n2,100,3\n")
    model = Model(rate=0, kappa=1, theta=0.04, sigma=0.3, rho=0, leverage=path)
    found = [model.leverage_at(time, np.array([1, 90, 500])) for time in (0, 1.25, 9)]
    assert np.array(found) == pytest.approx(np.array([[2, 1.75, 1], [2.25, 2.0625, 1.5], [3, 3, 3]]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (WIDE.replace("time", ""), "line 1 is not its header"),
        ("0,80,1.2\n0,100,1\n", "line 1 is not its header"),
        (WIDE.replace("1.1", "N/A"), "line 3 has 'N/A'"),
        (WIDE.replace("1.1", "-1"), "line 3 has '-1'"),
        (WIDE.replace(",0.5", ""), "line 2 has 3 cells"),
        (WIDE + "1,1.5,1.1,0.7\n", "line 4 gives time 1 and spot 1200 a second"),
        ("time,spot,leverage\n", "no rows"),
        ("Time in minutes\n" + WIDE, "minutes, a unit that is not understood"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"model.leverage: .*table.csv: .*{cause}"):
        vi_heston.load(problem_file(tmp_path, text))


def test_a_saved_run_holds_its_table_and_its_formulas(tmp_path):
    payoff = {
        "option.type": None,
        "option.payoff": "max(strike - spot, 0) * (1 + cap)",
        "parameters.cap": "5%",
    }
    result = vi_heston.solve(vi_heston.load(problem_file(tmp_path / "in", WIDE), QUICK | payoff))
    vi_heston.save(result, tmp_path / "run")
    (tmp_path / "in" / "table.csv").unlink()
    run = vi_heston.load_run(tmp_path / "run")
    assert run.result.at(97, 0.04) == result.at(97, 0.04)
    assert vi_heston.solve(run.problem).points == result.points
    assert "max(strike - spot, 0)" in vi_heston.report(tmp_path / "run").read_text()


def test_a_checkpoint_knows_the_table_and_not_its_path(tmp_path):
    first = vi_heston.load(problem_file(tmp_path / "in", WIDE), QUICK)
    result = vi_heston.solve(first, checkpoints=vi_heston.Checkpoints(tmp_path / "c", seconds=0))
    assert (
        vi_heston.solve(first, checkpoints=vi_heston.Checkpoints(tmp_path / "c", resume=True)).points
        == result.points
    )
    second = vi_heston.load(problem_file(tmp_path / "in", WIDE.replace("1.1", "1.15")), QUICK)
    with pytest.raises(InputError, match=r"another problem: model\.leverage\.values"):
        vi_heston.solve(second, checkpoints=vi_heston.Checkpoints(tmp_path / "c", resume=True))


def test_a_sweep_over_a_formula_s_parameter_is_stored(tmp_path):
    problem = vi_heston.load("sabr", QUICK | {"at.spot": 0.5})
    rows = vi_heston.sweep(problem, parse_variations(["parameters.nu=0.2,0.6"]), out=tmp_path).rows
    alone = vi_heston.solve(problem.replace({"model.parameters.nu": 0.6})).points[0].price
    assert (rows[1]["price"], abs(rows[0]["price"] - alone) > 1e-3) == (alone, True)
    assert json.loads((tmp_path / "sweep.json").read_text())["problem"] == problem.to_dict()
    with pytest.raises(InputError, match="not among the problem's parameters: beta, nu"):
        vi_heston.sweep(problem, {"model.parameters.mu": [1, 2]})


def test_formulas_and_pieces_can_be_varied():
    settings = ["option.payoff=max(1,spot),min(spot,100)", "model.theta=[[0.5,0.04],[1,0.09]]"]
    assert parse_variations(settings) == {
        "option.payoff": ["max(1,spot)", "min(spot,100)"],
        "model.theta": [[[0.5, 0.04], [1, 0.09]]],
    }


def test_a_batch_takes_them_and_leaves_a_column_of_gearing_alone(tmp_path):
    (path := tmp_path / "book.csv").write_text(
        "strike,spot,model.leverage,parameters.nu,leverage\n100,100,,1.6,12.5\n50,50,,1.6,3\n"
        '100,100,"min(1, 100 / spot)",1.6,7\n100,100,spto,1.6,7\n'
    )
    problem = vi_heston.load(
        "garch",
        QUICK
        | {
            "at.spot": 100,
            "model.sigma": None,
            "parameters.nu": 1.6,
            "model.variance_process.diffusion": "nu * variance",
        },
    )
    shared = {
        f"model.{key}": value for key, value in problem.to_dict()["model"].items() if key != "parameters"
    }
    changes = shared | QUICK | {"type": "put", "maturity": 1, "variance": 0.04}
    book = vi_heston.batch(path, changes=changes, keep="leverage")
    plain, capped = (
        vi_heston.solve(p).points[0].price
        for p in (problem, problem.replace({"model.leverage": "min(1, 100 / spot)"}))
    )
    assert [row["price"] for row in book.rows[:3]] == pytest.approx([plain, plain / 2, capped], abs=1e-3)
    assert [(failure.column, "'spto'" in failure.message) for failure in book.failures] == [
        ("model.leverage", True)
    ]
    path.write_text("strike,spot,leverage,parameters.nu\n100,100,100 / spot,1\n")
    with pytest.raises(InputError, match=r"write model\.leverage"):
        vi_heston.batch(path, changes=changes)


@pytest.mark.parametrize(
    "header",
    ["time,80%,120%", "time (fortnights),80,120", "time,spot,leverage^2", "time,spot (log),leverage"],
)
def test_other_units_are_refused(tmp_path, header):
    (file := tmp_path / "table.csv").write_text(f"{header}\n0,1,1\n1,1,1\n")
    with pytest.raises(vi_heston.InputError, match="in years"):
        vi_heston.load("european", {"model.leverage": file})


def test_moneyness_and_days_draw_warnings():
    table = {"times": [0, 365], "spots": [0.8, 1.2], "values": [[1.1, 1], [1, 1]]}
    warnings = " ".join(vi_heston.solve(vi_heston.load("european", {"model.leverage": table})).warnings)
    assert "not moneyness" in warnings and "not days" in warnings


def test_file_names_stay_text_in_a_sweeps_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["US$_1_$.csv", "_old.csv"]
    for name in names:
        (tmp_path / name).write_text(WIDE)
    problem = vi_heston.load("european", QUICK | {"at.spot": 100})
    study = vi_heston.sweep(problem, {"model.rho": [-0.5, 0], "model.leverage": names}, out="sweep")
    labels = plots.sweep_curves(study).get_legend().get_texts()
    assert [label.get_text() for label in labels] == [r"US\$_1_\$.csv", "_old.csv"]
    assert names[0] in vi_heston.report("sweep").read_text()
    vi_heston.sweep(problem, {"model.leverage": names}, out="other")
    assert vi_heston.report("other").exists()


def test_a_leverage_is_never_in_the_thousands(tmp_path):
    path = problem_file(tmp_path, "time;80;100\n0;1.250;1\n1;1.125;1\n")
    assert vi_heston.load(path).model.leverage.values == ((1.25, 1), (1.125, 1))
