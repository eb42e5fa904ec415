"""Print the requirements of the tests, each pinned to the lowest version that setup.cfg allows.

Requirements that only newer Pythons can meet are left out, since they rule out other floors: mat-io
needs NumPy 2. With --newer, those alone are printed, for an environment of their own.
"""

import configparser
import sys

# "test" has the packages of "excel" and "matlab", for the Pythons on which these have wheels.
EXTRAS = ("test", "cdd", "notebooks")

config = configparser.ConfigParser()
config.read("setup.cfg")
lists = [config["options"]["install_requires"]]
lists += [config["options.extras_require"][extra] for extra in EXTRAS]
for line in sorted({line for lines in lists for line in lines.strip().splitlines()}):
    requirement, _, condition = line.partition(";")
    if (">=" in condition) == ("--newer" in sys.argv):
        print(requirement.replace(">=", "==") + (f";{condition}" if ">=" in condition else ""))
