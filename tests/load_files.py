"""Load files as rigs and loggers write them. A channel is a name, a unit and its values."""

import numpy as np


def write_rpc(path, channels, kind="<i2", frame=256, group=512, **more):
    count = len(channels[0][2])
    keys = {"FORMAT": f"BINARY_IEEE_{'LITTLE' if kind[0] == '<' else 'BIG'}_END"}
    keys |= {"NUM_HEADER_BLOCKS": 0, "NUM_PARAMS": 0, "FILE_TYPE": "TIME_HISTORY", "DELTA_T": 0.01}
    keys |= {"DATA_TYPE": "SHORT_INTEGER" if kind[1] == "i" else "FLOATING_POINT"}
    keys |= {"CHANNELS": len(channels), "PTS_PER_FRAME": frame, "PTS_PER_GROUP": group}
    keys |= {"FRAMES": -(-count // frame), "SAMPLES": count}
    data = np.zeros((len(channels), -(-count // group) * group), kind)
    for k, (name, unit, values) in enumerate(channels, 1):
        scale = np.abs(values).max() / 32000
        keys |= {f"DESC.CHAN_{k}": name, f"UNITS.CHAN_{k}": unit, f"SCALE.CHAN_{k}": scale}
        data[k - 1, :count] = np.round(values / scale) if kind[1] == "i" else values
    keys |= {"NUM_PARAMS": len(keys | more), "NUM_HEADER_BLOCKS": len(keys | more) // 4 + 1} | more
    records = [(key.encode(), str(value).encode("cp1252")) for key, value in keys.items()]
    header = np.array(records, "S32,S96").tobytes().ljust(512 * (len(keys) // 4 + 1), b"\0")
    path.write_bytes(header + data.reshape(len(channels), -1, group).swapaxes(0, 1).tobytes())


def write_tdms(path, channels, scale_type="Linear"):
    """Raw numbers with a linear scale, in two segments."""
    from nptdms import ChannelObject, TdmsWriter

    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": scale_type, "wf_increment": 0.01}
    scale |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 3.0}
    with TdmsWriter(str(path)) as file:
        for half in (0, 1):
            file.write_segment(
                [
                    ChannelObject(
                        *f"Rig/{name}".split("/")[-2:],
                        np.array_split(2.0 * (values - 3), 2)[half],
                        scale | {"unit_string": unit},
                    )
                    for name, unit, values in channels
                ]
            )


def write_mdf(path, channels, version="4.10", times=None, **keys):
    """Raw numbers with a linear conversion, each channel at its own rate."""
    from asammdf import MDF, Signal

    with MDF(version=version) as file:
        for name, unit, values in channels:
            at = np.linspace(0, 1, len(values)) if times is None else times
            raw, scale = 2.0 * (values - 3), {"a": 0.5, "b": 3.0}
            signal = Signal(raw, at, unit, name, conversion=scale, **keys)
            file.append([signal], common_timebase=True)
        file.save(path, overwrite=True).replace(path)
