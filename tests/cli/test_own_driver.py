import json
import os
import re

from support.configs import ROOT
from support.programs import loopwright
from support.virtual import wired_loop


def test_the_manuals_driver_is_found_through_its_entry_point(tmp_path):
    manual = (ROOT / "docs" / "devices.md").read_text(encoding="utf-8")
    (tmp_path / "file_driver.py").write_text(re.search(r"```python\n(.*?)```", manual, re.S)[1])
    info = tmp_path / "file_driver-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: file-driver\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[loopwright.drivers]\nfiles = file_driver:FileDriver\n")
    (tmp_path / "pv").write_text("50")
    (tmp_path / "out").write_text("40")
    loop = wired_loop(**{key: {"device": "d", "file": key} for key in ("pv", "out")})
    devices = {"d": {"driver": "files", "folder": str(tmp_path)}}
    config = tmp_path / "c.yaml"
    config.write_text(json.dumps({"version": 1, "devices": devices, "loops": {"L": loop}}))
    loopwright("run", config, "--duration=1", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert float((tmp_path / "out").read_text()) == 5
