"""Run the clients' own tests and examples with sparsebox as their solver, and count what passes.

Name some of the suites, or none for all. Further arguments go to pytest. The exit status is 1 if a
count is below its record.
"""

import importlib.util
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

HERE = Path(__file__).parent.resolve()
RECORDS = {
    "idaes": 533,
    "cvxpy-nlp": 273,
    "cvxpy-qp": 22,
    "cyipopt": 51,
    "cyipopt-examples": 5,
    "opty": 5,
    "do-mpc": 4,
    "dymos": 3,
    "oldest": 21,
}
IDAES = {
    "idaes/models/unit_models": [
        *("flash", "feed_flash", "gibbs", "cstr", "pfr", "heat_exchanger_1D"),
    ],
    "idaes/models_extra/column_models": ["tray_column", "solvent_column"],
    "idaes/models_extra/temperature_swing_adsorption": ["fixed_bed_tsa0d"],
    "watertap/unit_models": [
        *("reverse_osmosis_0D", "reverse_osmosis_1D"),
        *("nanofiltration_0D", "nanofiltration_DSPMDE_0D", "nanofiltration_ZO"),
        *("osmotically_assisted_reverse_osmosis_0D", "osmotically_assisted_reverse_osmosis_1D"),
        *("electrodialysis_0D", "electrodialysis_1D"),
    ],
    "watertap/flowsheets/oaro": ["oaro"],
}
OPTY = [
    *("betts2003", "path_constraints", "parallel_park", "sliding_block", "vyasarayani"),
    *("pendulum_swing_up_fixed_duration", "pendulum_swing_up_variable_duration"),
]
OLDEST = "casadi==3.6.5", "cvxpy==1.9.0", "openmdao==3.40.0"
SAME_OBJECTIVE = 1e-4  # Ipopt stops at its own tolerance, within bounds that it has relaxed.


def python(folder, *arguments, **keywords):
    path = os.pathsep.join([str(HERE), *filter(None, [os.environ.get("PYTHONPATH")])])
    added = {"PYTHONPATH": path, "MPLBACKEND": "agg", "OPENMDAO_REPORTS": "0"}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=os.environ | added, **keywords
    )


def installed(package):
    return Path(importlib.util.find_spec(package).origin).parent


def source(folder, package, version):
    """Unpack a source release, which has the tests and examples that the wheel lacks."""
    if not (target := Path(folder, "sources", package)).exists():
        target.mkdir(parents=True)
        # pip fails to build cyipopt without Ipopt, but with --no-clean it leaves what it unpacked.
        command = [sys.executable, "-m", "pip", "download", f"{package}=={version}", "--no-deps"]
        command += ["--no-binary", package, "--no-build-isolation", "--no-clean"]
        subprocess.run(
            command, cwd=target, env=os.environ | {"TMPDIR": target}, capture_output=True
        )
    if not (found := list(target.glob(f"pip-download-*/{package}_*"))):
        sys.exit(f"pip could not download the source of {package} {version}.")
    return found[0]


def passed_tests(folder, plugin, *arguments):
    report = Path(folder, "report.xml")
    report.unlink(missing_ok=True)
    options = ["-p", plugin, "-p", "no:cacheprovider", f"--junitxml={report}", "-q", "--tb=line"]
    python(folder, "-m", "pytest", *options, "--disable-warnings", "-n", "2", *arguments)
    counts = ElementTree.parse(report).find("testsuite").attrib
    ran = int(counts["tests"]) - int(counts["skipped"])
    return ran - int(counts["failures"]) - int(counts["errors"]), ran


def matched_examples(folder, client, examples):
    """Count those that reach Ipopt's objective or a lower one, and print the times."""
    matched = 0
    for example in examples:
        run = python(
            folder, HERE / "beside_ipopt.py", client, example, capture_output=True, text=True
        )
        if run.returncode:
            print(run.stderr)
            continue
        (theirs, their_time), (ours, our_time) = json.loads(run.stdout.splitlines()[-1])
        print(f"{Path(example).stem}: Ipopt {theirs} in {their_time:.3f} s,", end=" ")
        print(f"sparsebox {ours} in {our_time:.3f} s", flush=True)
        goal = math.inf if theirs is None else theirs + SAME_OBJECTIVE * abs(theirs)
        matched += ours is not None and ours <= goal
    return matched, len(examples)


def count(suite, folder, arguments):
    """Return how many passed, and of how many."""
    as_cyipopt = folder, "in_place_of_cyipopt", *arguments
    match suite:
        case "idaes":
            top = installed("idaes").parent
            files = [top / f"{part}/tests/test_{name}.py" for part in IDAES for name in IDAES[part]]
            return passed_tests(folder, "in_place_of_ipopt", "--dist=loadfile", *files, *arguments)
        case "cvxpy-nlp":
            return passed_tests(*as_cyipopt, installed("cvxpy") / "tests/nlp_tests")
        case "cvxpy-qp":
            tests = installed("cvxpy") / "tests/test_qp_solvers.py"
            return passed_tests(*as_cyipopt, tests, "-k", "SPARSEBOX")
        case "cyipopt":
            tests = source(folder, "cyipopt", "1.7.0") / "cyipopt/tests"
            return passed_tests(*as_cyipopt, shutil.copytree(tests, Path(folder, "tests")))
        case "cyipopt-examples":
            code = "import in_place_of_cyipopt, runpy, sys;"
            code += "runpy.run_path(sys.argv.pop(), run_name='__main__')"
            files = sorted(source(folder, "cyipopt", "1.7.0").glob("examples/*.py"))
            runs = [python(folder, "-c", code, it, stdout=subprocess.DEVNULL) for it in files]
            return sum(not run.returncode for run in runs), len(runs)
        case "opty":
            # Its one other requirement is cyipopt, which sparsebox stands in for.
            python(folder, "-m", "pip", "install", "--quiet", "--no-deps", "opty==1.5.0")
            gallery = source(folder, "opty", "1.5.0") / "examples-gallery"
            files = [next(gallery.glob(f"*/plot_{name}.py")) for name in OPTY]
            return matched_examples(folder, suite, files)
        case "oldest":
            # Python looks in its working folder first, so these hide the newer releases.
            (old := Path(folder, "oldest")).mkdir()
            python(old, "-m", "pip", "install", "--quiet", "--target", ".", *OLDEST)
            tests = shutil.copy(HERE.parent / "tests/adapters/test_clients.py", old)
            return passed_tests(old, "sparsebox", tests, *arguments)
        case "do-mpc":
            return matched_examples(folder, suite, ["masses", "reactor", "batch", "pendulum"])
        case _:
            examples = ["brachistochrone", "double_integrator", "vanderpol"]
            return matched_examples(folder, suite, examples)


def main(arguments):
    suites = [name for name in RECORDS if name in arguments] or RECORDS
    rest = [argument for argument in arguments if argument not in RECORDS]
    with tempfile.TemporaryDirectory() as folder:
        counts = {suite: count(suite, folder, rest) for suite in suites}
    for suite, (passed, ran) in counts.items():
        print(f"{suite:17} {passed} of {ran} passed; the record is {RECORDS[suite]}")
    return any(passed < RECORDS[suite] for suite, (passed, _) in counts.items())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
