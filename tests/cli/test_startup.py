import subprocess
import sys

CODE = """
import sys
from pulsebench.cli import main
assert main(["ndu", "a.csv", "a.csv"]) == 0
assert not {"dask.array", "matplotlib", "tiled", "skrf", "bluesky"} & set(sys.modules)
import dask.array, xarray
assert xarray.DataArray(dask.array.zeros(3)).chunks == ((3,),)
assert xarray.namedarray.pycompat.array_type("dask") == (dask.array.Array,)
"""


def test_a_file_command_imports_nothing_heavy_and_leaves_dask_usable(tmp_path):
    (tmp_path / "a.csv").write_text("vgs (V),vds (V),id (A)\n5,0,0\n5,1,0.05\n5,2,0.07\n")
    done = subprocess.run([sys.executable, "-c", CODE], cwd=tmp_path, capture_output=True)
    assert not done.returncode, done.stderr
