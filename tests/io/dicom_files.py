"""DICOM series, written with pydicom."""

import numpy as np
from pydicom import Dataset, uid

from tests.study_files import TE

PATIENT = {
    "PatientName": "Quimby^Zelda",
    "PatientID": "ZQ774411",
    "PatientBirthDate": "19610203",
    "StudyDate": "20190807",
    "InstitutionName": "Saint Ulrika",
    "AccessionNumber": "AC990055",
    "ProtocolName": "gre_Quimby",
    "SeriesDescription": "gre_Quimby",
}
_ORIENTATION, _SPACING = [1, 0, 0, 0, 1, 0], [2, 2]


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def _shared(study, number, part, sop_class):
    return item(
        **PATIENT,
        SOPClassUID=sop_class,
        StudyInstanceUID=uid.generate_uid(entropy_srcs=[study]),
        SeriesInstanceUID=uid.generate_uid(entropy_srcs=[study, str(number)]),
        Modality="MR",
        Manufacturer="SIEMENS",
        StudyTime="093000",
        SeriesNumber=number,
        ImageType=["ORIGINAL", "PRIMARY", part, "ND"],
    )


def _pixels(image, part):
    """Rows run towards posterior, which is down the second axis of the maps."""
    stored = abs(image) if part == "M" else (np.angle(image) + np.pi) * 4095 / (2 * np.pi)
    return stored[:, ::-1, 0].T.round().astype(np.uint16)


def write_classic(folder, echoes, number, part="M", study="a", slices=2):
    """A file for each echo and slice, under names in no order."""
    folder.mkdir(parents=True, exist_ok=True)
    for instance, (echo, depth) in enumerate(np.ndindex(len(echoes), slices), 1):
        file = _shared(study, number, part, uid.MRImageStorage)
        file.update({
            "InstanceNumber": instance,
            "EchoNumbers": echo + 1,
            "EchoTime": round(1e3 * TE[echo], 3),
            "ScanningSequence": "GR",
            "ImageOrientationPatient": _ORIENTATION,
            "ImagePositionPatient": [0, 0, 3 * depth],
            "PixelSpacing": _SPACING,
            "SliceThickness": 3,
        })  # fmt: skip
        if part == "P":
            file.RescaleSlope, file.RescaleIntercept = 2, -4096
        file.set_pixel_data(_pixels(echoes[echo], part), "MONOCHROME2", 12)
        file.save_as(folder / f"IM{instance * 37 % 101}{study}{number}", enforce_file_format=True)


def write_stack(folder, stack, number=4, tags=lambda echo, depth: {}, times=TE, scale=None):
    """A file named `number-echo-depth` for each magnitude in `stack`, `(echo, x, y, slice)`.

    `tags` gives an image's own. `scale` gives Philips's RS and SS for it, by which it is stored.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for instance, (echo, depth) in enumerate(np.ndindex(len(stack), stack.shape[3]), 1):
        file, image = _shared("a", number, "M", uid.MRImageStorage), stack[echo][..., depth, None]
        file.update({
            "InstanceNumber": instance,
            "EchoNumbers": echo + 1,
            "EchoTime": round(1e3 * times[echo], 3),
            "ScanningSequence": "GR",
            "ImageOrientationPatient": _ORIENTATION,
            "ImagePositionPatient": [0, 0, 3 * depth],
            "PixelSpacing": _SPACING,
            "SliceThickness": 3,
            **tags(echo, depth),
        })  # fmt: skip
        if scale:
            slope, private = scale(echo, depth)
            file.update({"Manufacturer": "Philips", "RescaleSlope": slope, "RescaleIntercept": 0})
            block = file.private_block(0x2005, "Philips MR Imaging DD 001", create=True)
            block.add_new(0x0E, "FL", private)
            image = image * private
        file.set_pixel_data(_pixels(image, "M"), "MONOCHROME2", 12)
        file.save_as(folder / f"{number}-{echo}-{depth}", enforce_file_format=True)
    return folder


def write_enhanced(folder, echoes, number, slices=2):
    """One file whose frames are all echoes and slices of the magnitude."""
    folder.mkdir(parents=True, exist_ok=True)
    file, frames = (
        _shared("a", number, "M", uid.EnhancedMRImageStorage),
        list(np.ndindex(len(echoes), slices)),
    )
    file.Manufacturer, file.InstanceNumber = "Philips", 1
    file.DimensionIndexSequence = [
        item(DimensionIndexPointer=tag, FunctionalGroupPointer=group)
        for tag, group in (
            (0x00209056, 0x00209111),
            (0x00209057, 0x00209111),
            (0x00189082, 0x00189114),
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        item(
            MREchoSequence=[item(EffectiveEchoTime=1e3 * TE[echo])],
            MRImageFrameTypeSequence=[item(ComplexImageComponent="MAGNITUDE")],
            FrameContentSequence=[
                item(
                    StackID="1",
                    InStackPositionNumber=depth + 1,
                    DimensionIndexValues=[1, depth + 1, echo + 1],
                )
            ],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 3 * depth])],
            PlaneOrientationSequence=[item(ImageOrientationPatient=_ORIENTATION)],
            PixelMeasuresSequence=[item(PixelSpacing=_SPACING, SliceThickness=3)],
        )
        for echo, depth in frames
    ]
    file.set_pixel_data(
        np.array([_pixels(echoes[echo], "M") for echo, _ in frames]), "MONOCHROME2", 12
    )
    file.save_as(folder / "enhanced.dcm", enforce_file_format=True)
    return folder / "enhanced.dcm"
