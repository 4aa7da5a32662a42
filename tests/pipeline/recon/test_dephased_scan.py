import re

import nibabel
import numpy as np

from tests.dephased import TIMES, Head


def test_a_volume_is_corrected_and_its_regions_are_drawn(command, tmp_path):
    head, axes = Head(cavity=250, profile="cube"), (1, 2, 3)
    echoes, (inside, truth) = np.moveaxis(head.echoes(), 3, 1), head.truth()
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(echoes, axes), axes=axes), axes)
    np.savez(tmp_path / "scan.npz", kspace=kspace[:, None].astype(np.complex64), te=TIMES)
    steep = np.moveaxis(inside & (truth == 20) & (abs(abs(head.gradient()) - 4) < 1), 2, 0)
    nibabel.save(nibabel.Nifti1Image(steep.astype(np.uint8), None), tmp_path / "labels.nii")

    def run(name, *options):
        status, _, errors = command("recon", tmp_path / "scan.npz", "-o", tmp_path / name, *options)
        assert status == 0
        found = nibabel.load(tmp_path / name / "scan_R2starmap.nii.gz").get_fdata()
        return np.median(found[steep]), errors

    plain, errors = run("plain")
    assert plain > 28 and "--correct-dephasing" in errors
    corrected, errors = run("out", "--correct-dephasing", "--regions", tmp_path / "labels.nii")
    assert abs(corrected - 20) < 1.5 and "--correct-dephasing" not in errors
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Label 1" in re.search("<h2>Regions</h2>.*?</section>", page)[0]
    assert not list((tmp_path / "out").glob("*echo-*"))
