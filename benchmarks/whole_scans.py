"""Whole runs of the command on a scan, on two ranks: reading, meshing, solving and drawing.

    python benchmarks/whole_scans.py sandstone

Scans are read from $DOLFINX_SLOD_SHARED/data. Run it twice, as the first run compiles.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

GEOMETRY = 'version = 1\ngeometry = { image = "scan.npy", axes = "zyx" }\n'
COMPRESSION = """materials = { 0 = { void = true }, 1 = { E = 18000, nu = 0.3 } }
supports = { ymin = { displacement = [0, 0, 0] }, ymax = { displacement = [0, -0.02, 0] } }
"""
TENSOR = """problem = { analysis = "effective_stiffness", boundary = "periodic" }
materials = { 87 = { E = 39.7, nu = 0.2225 }, 182 = { E = 210, nu = 0.3 } }
"""
# In GPa, under a unit strain along y. Published with chfem, by P. Lopes and co-authors.
PUBLISHED = (94.196, 233.161, 92.879)
JOBS = {
    "sandstone": ("scan('berea_sandstone_200')[50:150, 50:150, 50:150]", COMPRESSION),
    "cast_iron": ("scan('cast_iron_ggg40_100')", TENSOR),
    "struts_100": ("struts(100)", COMPRESSION),
    "struts_200": ("struts(200)", COMPRESSION),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=JOBS)
    image, case = JOBS[parser.parse_args().job]
    with TemporaryDirectory() as name:
        folder = Path(name)
        # A process that has started MPI cannot start mpirun, so another one makes the image.
        script = f"from scan_cases import *; np.save({str(folder / 'scan')!r}, np.uint8({image}))"
        subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, check=True)
        (folder / "case.toml").write_text(GEOMETRY + case)
        command = ["mpirun", "-n", "2", sys.executable, "-m", "dolfinx_slod", "run", "case.toml"]
        subprocess.run(command, cwd=folder, check=True)
        report = json.loads((folder / "case_results" / "report.json").read_text())
    seconds, peak = report["timings"]["total"], report["peak_memory_bytes"]
    unknowns = report["sizes"]["fine_unknowns"]
    print(f"{seconds:.0f} s, and {peak / 2**30:.1f} GiB")
    print(f"for each unknown, {1e6 * seconds / unknowns:.1f} µs and {peak / unknowns:.0f} bytes")
    if case is TENSOR:
        stresses = np.array(report["results"]["effective_tensor"])[:3, 1]
        print(f"against the published stresses: {np.abs(stresses / PUBLISHED - 1).max():.0e}")


if __name__ == "__main__":
    main()
