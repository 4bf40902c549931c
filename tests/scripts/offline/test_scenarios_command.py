import tomllib

from irlrig.scenario.document import built_in, load_document
from plant_sim.scenario import Scenario
from processes import irlrig


def test_the_list_gives_each_scenarios_sizes_and_credit():
    entries = {entry["name"]: entry for entry in irlrig("scenarios", "--json").json["scenarios"]}
    assert list(entries) == list(built_in())
    for name, entry in entries.items():
        B = Scenario.read(load_document(name)).expert_plant.B
        assert (entry["states"], entry["inputs"]) == B.shape
        assert entry["description"].endswith(".")
    assert "Vamvoudakis and Lewis" in entries["f16"]["description"]
    words = " ".join(irlrig("scenarios").stdout.split())
    assert f"f16 3 1 {entries['f16']['description']}" in words


def test_a_printed_scenario_is_its_file():
    text = irlrig("scenarios", "transfer").stdout
    assert text == built_in()["transfer"].read_text()
    assert tomllib.loads(text) == load_document("transfer")
    assert irlrig("scenarios", "transfer", "--json").json["text"] == text


def test_an_unknown_name_gets_the_known_ones():
    command = irlrig("scenarios", "../paper\x1b[2J")
    assert (command.status, command.stdout) == (2, "")
    assert "cartpole" in command.stderr
    assert "\x1b" not in command.stderr
