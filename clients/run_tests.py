"""Run the unit-model tests of IDAES and WaterTAP, with sparsebox in Ipopt's place.

Further arguments go to pytest. The exit status is 0 if 97% of the tests that can run here pass.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

LEAST_SHARE = 0.97
TESTS = {
    "idaes/models/unit_models": [
        "flash",
        "feed_flash",
        "gibbs",
        "cstr",
        "pfr",
        "heat_exchanger_1D",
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


def main(arguments):
    packages = Path(importlib.util.find_spec("idaes").origin).parents[1]
    files = [packages / f"{top}/tests/test_{name}.py" for top in TESTS for name in TESTS[top]]
    path = [str(Path(__file__).parent.resolve()), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)}
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.xml")
        options = ["-p", "in_place_of_ipopt", "-p", "no:cacheprovider", f"--junitxml={report}"]
        options += ["-q", "--tb=short", "--disable-warnings", "-n", "2", "--dist", "loadfile"]
        command = [sys.executable, "-m", "pytest", *options, *files, *arguments]
        subprocess.run(command, cwd=folder, env=environment)
        counts = ElementTree.parse(report).find("testsuite").attrib
    ran = int(counts["tests"]) - int(counts["skipped"])
    passed = ran - int(counts["failures"]) - int(counts["errors"])
    print(f"{passed} of {ran} passed; {counts['skipped']} were skipped.")
    return not passed >= LEAST_SHARE * ran > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
