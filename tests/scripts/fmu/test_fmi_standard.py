"""A C model that writes down each call shows that irlrig keeps to FMI 3's state machine."""

import re
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest

from irlrig.scenario.document import load_document
from irlrig.scenario.fmu_plant import simulator
from plant_sim.scenario import Scenario
from rt_core.errors import InputError, LinkError

fmpy = pytest.importorskip("fmpy")

DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="t">
<CoSimulation modelIdentifier="m" fixedInternalStepSize="0.01"/>
<DefaultExperiment stepSize="0.05"/>
<LogCategories><Category name="logStatusError"/></LogCategories><ModelVariables>
<UInt64 name="n" valueReference="0" causality="structuralParameter" start="2"/>
<Float64 name="x" valueReference="1" causality="output"><Dimension valueReference="0"/></Float64>
<Float64 name="u" valueReference="2" causality="input" start="7"><Dimension valueReference="0"/>
</Float64>
<Float64 name="status" valueReference="3" causality="parameter" start="0 0"><Dimension start="2"/>
</Float64></ModelVariables><ModelStructure/></fmiModelDescription>"""
# x' = u. `status` is what a step returns, and what the end of initialisation does.
# With four states, it moves only on every fifth step.
CODE = """#include <stdio.h>
#include <stdlib.h>
#include <string.h>
typedef void (*Log)(void *, int, const char *, const char *);
typedef struct { size_t n; int configuring, quiet; double v[4][8]; Log log; } M;
static int note(const char *call) {
    FILE *file = fopen(getenv("CALLS"), "a"); fprintf(file, "%s ", call); return fclose(file);
}
void *fmi3InstantiateCoSimulation(char *a, char *b, char *c, int d, int e, int f, int g, void *h,
                                  size_t i, void *j, Log log) {
    M *m = calloc(1, sizeof(M)); m->n = 2; m->log = log; return m;
}
int fmi3EnterConfigurationMode(M *m) { m->configuring = 1; return 0; }
int fmi3ExitConfigurationMode(M *m) { return m->configuring = 0; }
int fmi3SetUInt64(M *m, int *r, size_t n, size_t *v) { m->n = *v; return m->configuring ? 0 : 3; }
int fmi3SetFloat64(M *m, int *r, size_t n, double *v, size_t k) {
    memcpy(m->v[*r], v, 8 * k); return k == (*r == 3 ? 2 : m->n) ? 0 : 3;
}
int fmi3GetFloat64(M *m, int *r, size_t n, double *v, size_t k) {
    memcpy(v, m->v[*r], 8 * k); return k == m->n ? 0 : 3;
}
int fmi3SetDebugLogging(M *m) { m->quiet = 1; return 0; }
int fmi3ExitInitializationMode(M *m) { return m->v[3][1]; }
int fmi3DoStep(M *m, double t, double h) {
    char text[40];
    int status = t < 0.015 ? 0 : m->v[3][0];
    for (int i = 0; i < m->n; i++) if (m->n != 4 || (int)(t / h + 0.5) % 5 == 0)
        m->v[1][i] += h * m->v[2][i];
    sprintf(text, "off the table since %g", t);
    if (!m->quiet) m->log(0, status, "", text);
    return status;
}
int fmi3Terminate() { return note("terminate"); }
int fmi3FreeInstance() { return note("free"); }
"""


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("standard")
    header = next(Path(fmpy.__file__).parent.rglob("fmi3Functions.h"))
    names = re.findall(r"fmi3FullName\((fmi3\w+)\)", header.read_text())
    stubs = "".join(f"int {name}() {{ return 0; }}\n" for name in names if f"{name}(" not in CODE)
    (folder / "m.c").write_text(CODE + stubs)
    subprocess.run(["cc", "-w", "-shared", "-fPIC", "m.c", "-o", "m.so"], cwd=folder, check=True)
    with zipfile.ZipFile(folder / "m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION)
        library = f"binaries/{fmpy.platform_tuple}/m{fmpy.sharedLibraryExtension}"
        archive.write(folder / "m.so", library)
    return folder / "m.fmu"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    (tmp_path / "calls").touch()
    return lambda: (tmp_path / "calls").read_text().split()


def opened(fmu, states=("x[1]",), dt=0.01, **parameters):
    plant = {"fmu": fmu, "dt": dt, "state_names": states, "input_names": ["u[1]"]}
    gain = {"K": [1.0] * len(states)}
    document = {"plant": plant | {"parameters": parameters}, "expert": gain, "learner": gain}
    return simulator(Scenario.read(load_document(document)))


def test_arrays_take_their_size_and_each_entry_its_own_value(fmu, calls):
    with opened(fmu, ["x[1]", "x[2]", "x[3]"], 0.03, n=3, **{"u[3]": 5.0}) as rig:
        rig.write(np.array([2.0]))
        np.testing.assert_allclose(rig.read(10).learner.x, 0.3 * np.array([2, 7, 5]))
    assert calls() == ["terminate", "free"] * 2


@pytest.mark.parametrize("dt", [0.002, 0.015])
def test_a_step_between_the_models_own_is_refused(fmu, dt):
    with (
        pytest.raises(InputError, match=r"fixed internal step size of 0\.01 s"),
        opened(fmu, dt=dt),
    ):
        pass


def test_a_fixed_step_that_is_not_stated_shows_in_the_states(fmu, calls):
    with pytest.raises(LinkError, match=r"step size of 0\.05 s"), opened(fmu, ["x[2]"], n=4) as rig:
        rig.read(100)
    with opened(fmu, ["x[2]"], n=3) as rig:
        assert rig.read(100).learner.x == pytest.approx(7)


@pytest.mark.parametrize(
    ("status", "wanted"),
    [
        ([2, 0], ["terminate", "free", "terminate", "free"]),
        ([3, 0], ["terminate", "free", "free"]),  # The learner has not failed.
        ([4, 0], []),
        ([0, 2], ["free"]),
        ([0, 3], ["free"]),
    ],
)
def test_after_a_failure_only_the_calls_that_fmi_allows_follow(fmu, calls, status, wanted):
    with pytest.raises(LinkError, match="as the expert"), opened(fmu, status=status) as rig:
        rig.read(5)
    assert calls() == wanted


def test_a_warning_is_shown_once_for_each_instance(fmu, calls, capsys):
    with opened(fmu, status=[1, 0]) as rig:
        rig.read(50)
    assert capsys.readouterr().err.splitlines() == [
        f"irlrig: m.fmu, as the {role}, warned at 0.02 s: off the table since 0.02"
        for role in ("expert", "learner")
    ]
