import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fewsense import InputError, Model, Notice, select
from fewsense.selection.constraints.rule_table import read_rules, read_site
from fewsense.selection.constraints.rules import Rules
from fewsense.selection.spares import choose_spares
from harness.selection_oracles import epsilon_of, error_of
from harness.support import random_model

MODEL = random_model(3, 10, seed=3)
COSTS = [5, 1, 2, 8, 1, 3, 2, 4, 1, 6]


@settings(max_examples=16)
@given(
    st.permutations(range(14)),
    st.sampled_from([{"epsilon": 0.5}, {"budget": 6}, {"max_error_ratio": 2.5}, {"cost_budget": 22}]),
    st.lists(st.integers(0, 5), min_size=14, max_size=14),
)
def test_hard_rules_always_hold_for_plans_and_their_spares(order, goal, costs):
    model = random_model(3, 14, seed=order[0])
    required, forbidden, groups = (
        order[:2],
        order[2:4],
        [order[4:7], [order[0], order[7]], [order[2], order[8]]],
    )
    plan = select(model, require=required, forbid=forbidden, groups=groups, costs=costs, **goal)
    chosen, lost = set(plan.indices), {order[1]}
    assert chosen >= set(required)
    for taken in (chosen, chosen - lost | set(choose_spares(plan, lost))):
        assert not taken & set(forbidden)
        assert all(len(taken & set(group)) in (0, len(group)) for group in groups)
        assert len(taken) <= goal.get("budget", 14)
        assert sum(costs[index] for index in taken) <= goal.get("cost_budget", 70)
    assert "epsilon" not in goal or epsilon_of(plan) <= 0.5
    assert error_of(model, chosen) <= goal.get("max_error_ratio", np.inf) * error_of(model, range(14))


def affordable(limit):
    subsets = (s for count in range(1, 6) for s in itertools.combinations(range(10), count))
    return [s for s in subsets if sum(COSTS[index] for index in s) <= limit]


def test_a_cost_budget_buys_the_least_error():
    plan = select(MODEL, costs=COSTS, cost_budget=7)
    assert plan.predicted.chosen == pytest.approx(min(error_of(MODEL, s) for s in affordable(7)))


def test_with_costs_a_goal_is_met_at_the_least_cost():
    plan = select(MODEL, costs=COSTS, max_error_ratio=1.8)
    cheaper = affordable(plan.rules.cost(plan.indices) - 1)
    assert min(error_of(MODEL, s) for s in cheaper) > 1.8 * plan.predicted.full
    dear = select(MODEL).indices
    assert not set(select(MODEL, costs=[100 if i in dear else 1 for i in range(10)]).indices) & set(dear)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"require": ["s1"], "forbid": ["s1"]}, "'s1' is both required and forbidden"),
        ({"require": [1], "forbid": [2], "groups": [[1, 2]]}, "their group comes as a whole"),
        ({"groups": [[1, 2], [2, 3]]}, "'s2' is in two groups"),
        ({"require": ["s11"]}, "no sensor 's11'. Did you mean 's1'"),
        ({"forbid": range(10)}, "every sensor is forbidden"),
        ({"require": [0], "groups": [[0, 1, 2]], "budget": 2}, "with their groups, alone need 3 sensors"),
        ({"costs": COSTS, "cost_budget": 0.5}, "no sensor or group fits --cost-budget 0.5"),
        ({"forbid": range(1, 10), "epsilon": 0.1}, r"forbidden sensors. The best attainable is ε = 0\.\d"),
        ({"survive": 1, "max_error_ratio": 1.01}, r"--survive 1. The best attainable is a ratio of 1\.\d"),
        ({"costs": COSTS, "cost_budget": 1, "epsilon": 0.2}, r"--cost-budget 1, where the best found is ε"),
        ({"costs": [-1] * 10}, "must be zero or more"),
        ({"survive": 2}, "must be 0 or 1"),
        ({"method": "spectral", "require": [0]}, "obeys no site rules"),
        ({"epsilon": 0.5, "budget": 3}, "different goals"),
        ({"max_error": 1, "budget": 3}, "different goals"),
        ({"max_error": 0}, "above zero"),
        ({"max_error": 1, "method": "certified"}, "--max-error does not apply to certified"),
        ({"tolerances": {"s1": -1}}, "above zero"),
        ({"positions": [[1, 2]]}, "positions must give x and y"),
        ({"epsilon": 1.0}, "between 0 and 1"),
        ({"epsilon": float("nan")}, "between 0 and 1"),
        ({"budget": 0}, "--budget is 0"),
        ({"max_error_ratio": 0.9}, "1 or more"),
        ({"method": "spectrl"}, "Did you mean 'spectral'"),
        ({"method": "min-error"}, "needs a goal"),
        ({"method": "uniform"}, "Give --samples"),
        ({"method": "certified", "samples": 5}, "--samples does not apply to certified"),
        ({"states": ["x9"], "budget": 2}, "no state 'x9'"),
        ({"delta": 0}, "--delta is 0"),
        ({"seed": -1}, "--seed is -1"),
    ],
)
def test_an_impossible_request_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        select(MODEL, **options)


@pytest.mark.parametrize("flag", ["epsilon", "max_error_ratio"])
def test_the_best_attainable_can_be_asked_for(flag):
    rules = {"forbid": range(3, 10)}
    with pytest.raises(InputError) as refusal:
        select(MODEL, **{flag: 0.01 if flag == "epsilon" else 1.01}, **rules)
    best = float(str(refusal.value).split(". Relax")[0].split()[-1])
    assert select(MODEL, **{flag: best}, **rules).indices.max() < 3


def test_rules_that_hide_an_unstable_state_are_blamed():
    model = Model(np.diag([1.1, 0.5]), np.eye(2), 1, 1)
    with pytest.raises(InputError, match=r"only forbidden sensors see .* x0"):
        select(model, forbid=["s0"])
    with pytest.raises(InputError, match=r"losing 's0' hides .* x0"):
        select(model, budget=2, survive=1)


TABLE = "sensor,cost,group,rule\ns0,2.5,hall,\ns1,0,hall,required\ns4,7,,forbidden\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace("2.5", "2.5 €").encode("cp1252"),
        TABLE.replace("hall", "Hall", 1).encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        ("Site 4\n\n" + TABLE.replace(",", "\t").replace("sensor", " Sensor ") + "\t\t\t\n").encode(),
    ],
)
def test_rule_tables_read_as_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "site.csv").write_bytes(content)
    with pytest.warns(Notice, match="No cost is given for 7 sensors"):
        rules = read_rules(tmp_path / "site.csv", MODEL)
    assert rules == Rules((2.5, 0, 1, 1, 7, 1, 1, 1, 1, 1), None, (1,), (4,), ((0, 1),))


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        ("$40.50", 40.5),
        ("1 250", 1250),
        ("1\u202f250,75\u00a0€", 1250.75),
        ("$1,250", 1250),
        ("EUR 1.250,00", 1250),
        ("1,250,000.5", 1250000.5),
        ("CHF 1'250", 1250),
        (" $ -   ", 0),
    ],
)
def test_costs_read_as_spreadsheets_display_them(tmp_path, text, cost):
    (tmp_path / "site.csv").write_text(f'sensor,Cost (each)\ns0,"{text}"', encoding="utf-8")
    assert read_rules(tmp_path / "site.csv", random_model(1, 1)).costs == (cost,)


def test_positions_are_kept_and_degrees_become_metres(tmp_path):
    table, model = tmp_path / "site.csv", random_model(1, 3)
    table.write_text("sensor;x [m];y [m];altitude\ns2;1,5;-2;9\ns0;0;3;9\ns1")
    np.testing.assert_array_equal(
        select(model, method="spectral", rules=table).positions, [[0, 3], [np.nan] * 2, [1.5, -2]]
    )
    table.write_text("sensor,Lat,Lng\ns0,60 S,179.9\ns1,-60,179.9° W\ns2,-59.9,179.9", encoding="utf-8")
    places = read_site(table, model)[1]
    # A degree of latitude is 111.2 km, and one of longitude half that at 60°.
    np.testing.assert_allclose(places[1:] - places[0], [[11_120, 0], [0, 11_120]], atol=20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        ("sensor,cots\ns0,1", "Did you mean 'cost'"),
        ("sensor,cost\ns0,1\ns0,2", "line 3: 's0' is also on line 2"),
        ("sensor,cost\ns0,1,5", "line 2 has more cells"),
        ("sensor;cost\ns0;1.200", "line 2: the cost '1.200' is ambiguous"),
        ("sensor,cost\ns0,nan", "line 2: the cost 'nan' must be a plain number"),
        ("sensor,cost\ns0,$1\ns1,2 €", r"line 3: this cost is in €, but others are in \$"),
        ("sensor,cost\ns0,-$4", "line 2: the cost"),
        ("sensor,cost\ns0,12 34", "must be a plain number"),
        ('sensor,cost\ns0,"€1,250"', "ambiguous"),
        ("sensor,tolerence\ns0,1", "Did you mean 'tolerance'"),
        ("sensor,tolerance\ns0,5%", "line 2: the tolerance '5%' must be a plain number"),
        ("sensor,tolerance\ns0,0", "must be above zero"),
        ("sensor,tolerance,cost\nx0,1,1", "'x0' is a state"),
        ("sensor,lat\ns0,1", "the column latitude stands alone"),
        ("sensor,x,y\ns0,1,", "line 2: there is only the x"),
        ("sensor,lat,lon\ns0,120,4", "line 2: the latitude '120' must be decimal degrees"),
        ("sensor,rule\ns0,maybe", "line 2: the rule is 'maybe'"),
        ("sensor,rule\ns77,required", "line 2: the model has no sensor 's77'"),
    ],
)
def test_a_bad_rule_table_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "site.csv").write_text(text)
    with pytest.raises(InputError, match=f"site.csv: .*{message}"):
        select(MODEL, rules=tmp_path / "site.csv")
