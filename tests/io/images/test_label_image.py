import nibabel
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.images.label_image import read_labels

SHAPE, AFFINE = (14, 12, 5), np.diag([2.0, 2.0, 3.0, 1.0])
LABELS = np.kron(np.arange(1, 28).reshape(3, 3, 3), np.ones((14, 14, 10))).astype(np.int16)
OBLIQUE = np.array([[0, 0.9, 0.1, -6], [-0.9, 0, 0.2, 28], [0.1, 0.1, 1.1, -13.3], [0, 0, 0, 1]])


def saved(folder, affine, space=1, values=LABELS):
    image = nibabel.Nifti1Image(values, None)
    image.set_sform(affine, space)
    image.to_filename(folder / "labels.nii")
    return folder / "labels.nii"


def test_labels_on_another_grid_are_resampled_as_nibabel_does(tmp_path):
    path, findings = saved(tmp_path, OBLIQUE + np.eye(4, k=3) * 0.013), Findings()
    expected = resample_from_to(nibabel.load(path), (SHAPE, AFFINE), 0, "grid-constant").dataobj
    assert np.mean(read_labels(path, SHAPE, AFFINE, findings) == expected) > 0.995
    assert [each.code for each in findings] == ["labels-resampled", "labels-lost"]


def test_labels_on_the_same_grid_get_no_note(tmp_path):
    path, findings = saved(tmp_path, AFFINE), Findings()
    assert np.array_equal(read_labels(path, LABELS.shape, AFFINE, findings), LABELS)
    assert not findings


@pytest.mark.parametrize(
    ("affine", "space", "words"),
    [(OBLIQUE, 4, "template"), (np.eye(4), 2, "placeholder"), (OBLIQUE, 0, "no orientation")],
)
def test_a_header_that_cannot_place_them_is_refused(tmp_path, affine, space, words):
    with pytest.raises(InputError, match=words):
        read_labels(saved(tmp_path, affine, space), SHAPE, AFFINE)
