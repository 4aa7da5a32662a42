"""The records and flags of the ISMRMRD format, version 1."""

import numpy as np

NOISE, REFERENCE, REFERENCE_AND_IMAGE, REVERSED = 19, 20, 21, 22
# siemens_to_ismrmrd also sets this one, on image lines that were acquired at another gain.
SURFACE_COIL = 29
NOT_IMAGE = {
    23: "navigator",
    24: "phase correction",
    26: "feedback",
    27: "dummy",
    28: "feedback",
    30: "phase stabilisation",
    31: "phase stabilisation",
}

_COUNTERS = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set"
_VECTORS = "position read_dir phase_dir slice_dir patient_table_position"
_READOUT = "discard_pre discard_post center_sample encoding_space_ref trajectory_dimensions"

HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *[(name, "<u4") for name in ("measurement_uid", "scan_counter", "acquisition_time_stamp")],
        ("physiology_time_stamp", "<u4", (3,)),
        *[(name, "<u2") for name in ("number_of_samples", "available_channels", "active_channels")],
        ("channel_mask", "<u8", (16,)),
        *[(name, "<u2") for name in _READOUT.split()],
        ("sample_time_us", "<f4"),
        *[(name, "<f4", (3,)) for name in _VECTORS.split()],
        ("idx", [*[(n, "<u2") for n in (*_COUNTERS.split(), "segment")], ("user", "<u2", (8,))]),
        ("user_int", "<i4", (8,)),
        ("user_float", "<f4", (8,)),
    ]
)


def flag(number: int) -> np.uint64:
    return np.uint64(1 << (number - 1))
