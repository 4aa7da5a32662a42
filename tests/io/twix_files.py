"""Small twix files built from twixtools' record definitions."""

import struct

import numpy as np
from twixtools import hdr_def, mdh_def


def line(data, *flags, vb=False, centre=(0, 0), position=(0, 0, 0), turn=(1, 0, 0, 0), **counters):
    """The bytes of one `(coil, sample)` readout, stored as given."""
    head = mdh_def.VB17_header() if vb else mdh_def.Scan_header()
    head.UsedChannels, head.SamplesInScan = data.shape
    head.CenterCol, (head.CenterLin, head.CenterPar) = data.shape[1] // 2, centre
    head.SliceData.SlicePos = mdh_def.SlicePos(*position)
    head.SliceData.Quaternion[:] = turn
    for name, value in counters.items():
        setattr(head.Counter, name, value)
    for name in flags:
        mdh_def.add_flag(head, name)
    coils = [coil.astype("<c8").tobytes() for coil in data]
    if vb:
        return b"".join(bytes(head) + coil for coil in coils)
    head.FlagsAndDMALength = 192 + sum(32 + len(coil) for coil in coils)
    return bytes(head) + b"".join(bytes(mdh_def.Channel_header()) + coil for coil in coils)


def measurement(lines, protocol, *, vb=False):
    text = "".join(f"{name}\t = \t{value}\n" for name, value in protocol.items())
    text = f"### ASCCONV BEGIN ###\n{text}\n### ASCCONV END ###\n".encode()
    section = b"MeasYaps\0" + struct.pack("<I", len(text)) + text
    end = line(np.zeros((1, 16)), "ACQEND", vb=vb)
    return struct.pack("<II", 8 + len(section), 1) + section + b"".join(lines) + end


def write_twix(path, *measurements):
    table = np.zeros((), hdr_def.MultiRaidFileHeader)
    sizes = [len(part) for part in measurements]
    table["hdr"]["count_"] = len(sizes)
    table["entry"]["len_"][: len(sizes)] = sizes
    table["entry"]["off_"][: len(sizes)] = 10240 + np.cumsum([0, *sizes[:-1]])
    path.write_bytes(table.tobytes().ljust(10240, b"\0") + b"".join(measurements))
    return path


def protocol(base, lines, partitions, fov, echo_times, **more):
    names = ("dReadoutFOV", "dPhaseFOV", "dThickness")
    return {
        "lContrasts": len(echo_times),
        **{f"alTE[{n}]": round(1e6 * time) for n, time in enumerate([*echo_times, 0.07])},
        "sRXSPEC.alDwellTime[0]": 20000,
        "sKSpace.lBaseResolution": base,
        "sKSpace.lPhaseEncodingLines": lines,
        "sKSpace.lPartitions": partitions,
        "sKSpace.ucDimension": "0x4" if partitions > 1 else "0x2",
        **{f"sSliceArray.asSlice[0].{name}": size for name, size in zip(names, fov, strict=True)},
        **{f"sKSpace.{name}": value for name, value in more.items()},
    }
