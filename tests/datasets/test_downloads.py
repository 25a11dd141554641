"""Made-up archives in the layouts of electricity.tar.gz and ukdale.zip."""

import gzip
import io
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError
from npil_jax.datasets.downloads import IAWE, UKDALE, find_meters
from npil_jax.experiments import default_config, load_dataset, split_tensor
from npil_jax.experiments.dataset import describe, provenance

NOON = int(pd.Timestamp("2013-06-10 12:00", tz="UTC").timestamp())
HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(100)


def iawe_meter(number, *extra):
    rows = [f"{NOON + s},{100 * number},\\N,{110 * number},50,{230 + s % 5},0.9,1" for s in range(100)]
    return "\n".join(["timestamp,W,VAR,VA,f,VLN,PF,A", *rows, *extra, ""]).encode()


def mains(house, *extra):
    rows = [f"{NOON + s}.1 {100 * house}.5 {110 * house}.5 {240 + s % 5}.0" for s in range(100)]
    return "\n".join([*rows, *extra, ""]).encode()


def tar_gz(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


ELECTRICITY = {f"electricity/{number}.csv": iawe_meter(number) for number in (11, 12, 2, 3, 1)}
ELECTRICITY |= {"electricity/labels.dat": b"1 mains\n2 mains\n3 fridge\n", "electricity/._1.csv": b"\0"}
HOUSES = {f"house_{house}/mains.dat": mains(house) for house in (1, 2, 5)}
HOUSES |= {f"house_{house}/channel_1.dat": f"{NOON} 7\n{NOON + 6} 8\n".encode() for house in range(1, 6)}
HOUSES |= {"house_1/labels.dat": b"1 aggregate\n", "metadata/building1.yaml": b"instance: 1\n"}


def load(dataset, path, **fields):
    config = default_config()
    config.data.update(dataset=dataset, path=str(path), days=1, **fields)
    return load_dataset(config)


def power(dataset):
    return set(dataset.tensor[:, 0][np.isfinite(dataset.tensor[:, 0])])


@pytest.mark.parametrize(("given", "meter", "watts"), [("electricity.tar.gz", "mains", 300), ("", "1", 100)])
def test_iawe_is_read_as_downloaded(given, meter, watts, write, tmp_path):
    write(tar_gz(ELECTRICITY), "electricity.tar.gz")
    dataset = load("iawe", tmp_path / given, meter=meter)
    assert (power(dataset), np.isfinite(dataset.tensor).sum()) == ({watts}, 300)
    assert dataset.tensor[17 * 3600 + 1800, 2, 0] == 230  # Noon in Greenwich.
    assert [path.name for path in tmp_path.iterdir()] == ["electricity.tar.gz"]


@pytest.mark.parametrize(("given", "house"), [("ukdale.zip", 2), ("", 5)])
def test_ukdale_is_read_as_downloaded(given, house, write, tmp_path):
    write(zipped(HOUSES), "ukdale.zip")
    dataset = load("ukdale", tmp_path / given, house=house)
    assert power(dataset) == {100 * house + 0.5}
    assert f"Read house_{house}/mains.dat in {tmp_path / 'ukdale.zip'}." in describe(dataset)


@pytest.fixture
def disk(write, tmp_path):
    files = {
        **{f"unpacked/{name}": content for name, content in (ELECTRICITY | HOUSES).items()},
        "unpacked/electricity/iawe.h5": HDF5,
        "unpacked/iawe.h5": HDF5,
        "unpacked/fridge.csv": iawe_meter(3),
        "half/electricity/1.csv": iawe_meter(1),
        "half/electricity.tar": gzip.decompress(tar_gz(ELECTRICITY)),
        "mixed/a/electricity/1.csv": iawe_meter(1),
        "mixed/b/electricity/2.csv": iawe_meter(2),
        "converted/iawe.h5": HDF5,
        "converted/ukdale.h5.zip": zipped({"ukdale.h5": HDF5}),
        "both/ukdale.h5.zip": zipped({"ukdale.h5": HDF5}),
        "both/ukdale (1) copy.zip": zipped({f"ukdale/{name}": content for name, content in HOUSES.items()}),
        "loose/house_1.zip": zipped({"mains.dat": mains(1)}),
        "loose/house1_mains.dat": mains(1),
        "packed/house_2/mains.dat.gz": gzip.compress(mains(2)),
        "stray/mains.dat": mains(1),
        "stray/2017/full/ukdale.zip": zipped(HOUSES),
        "warehouse1/mains.dat": mains(2),
        "unpacked/house_1/old/mains.dat": mains(1),
        "cut/ukdale.zip": zipped(HOUSES)[:-200],
    }
    for name, content in files.items():
        write(content, name)
    return tmp_path


@pytest.mark.parametrize(
    ("given", "download", "numbers", "found"),
    [
        ("unpacked", IAWE, "12", ["unpacked/electricity/1.csv", "unpacked/electricity/2.csv"]),
        ("unpacked/electricity", IAWE, "3", ["unpacked/electricity/3.csv"]),
        ("unpacked/fridge.csv", IAWE, "3", ["unpacked/fridge.csv"]),
        ("half", IAWE, "12", [f"half/electricity.tar/electricity/{number}.csv" for number in "12"]),
        ("both", UKDALE, "2", ["both/ukdale (1) copy.zip/ukdale/house_2/mains.dat"]),
        ("loose/house_1.zip", UKDALE, "1", ["loose/house_1.zip/mains.dat"]),
        ("stray", UKDALE, "2", ["stray/2017/full/ukdale.zip/house_2/mains.dat"]),
        ("warehouse1", UKDALE, "2", ["warehouse1/mains.dat"]),
        ("packed", UKDALE, "2", ["packed/house_2/mains.dat.gz"]),
    ],
)
def test_a_download_is_found_however_it_was_kept(given, download, numbers, found, disk):
    files = find_meters(disk / given, download, list(numbers))
    assert [file.path / (file.member or "") for file in files] == [disk / name for name in found]


@pytest.mark.parametrize(
    ("given", "download", "numbers", "cause"),
    [
        ("unpacked/house_1/mains.dat", UKDALE, "2", "house there is only 1"),
        ("unpacked/house_1", UKDALE, "2", "house there is only 1"),
        ("loose/house_1.zip", UKDALE, "2", "house there is only 1"),
        ("loose/house1_mains.dat", UKDALE, "2", "house there is only 1"),
        ("unpacked/house_1/old/mains.dat", UKDALE, "2", "house there is only 1"),
        ("stray", UKDALE, "3", "house there is only 1, 2, 5"),
        ("both", UKDALE, "3", "house there is only 1, 2, 5"),
        ("converted/ukdale.h5.zip", UKDALE, "1", "NILMTK's conversion.*ukdale.zip"),
        ("cut", UKDALE, "1", "cut short"),
        ("unpacked/electricity/1.csv", IAWE, "12", "this is one file"),
        ("unpacked/electricity/1.csv", IAWE, "2", "meter there is only 1"),
        ("mixed", IAWE, "12", "1.csv and electricity/2.csv"),
        ("unpacked/iawe.h5", IAWE, "12", "resampled.*already filled"),
        ("unpacked/electricity/iawe.h5", IAWE, "3", "resampled.*already filled"),
        ("converted", IAWE, "12", "resampled.*already filled"),
    ],
)
def test_a_path_never_leads_to_other_data(given, download, numbers, cause, disk):
    with pytest.raises(InputError, match=cause):
        find_meters(disk / given, download, list(numbers))


def test_a_link_is_known_by_its_target(disk):
    (disk / "mains.dat").symlink_to(disk / "unpacked/house_1/mains.dat")
    with pytest.raises(InputError, match="house there is only 1"):
        find_meters(disk / "mains.dat", UKDALE, ["2"])


def test_masked_readings_do_not_make_a_day_the_best_covered(write):
    dead_day = [f"{NOON - 86_400 + s}.1 0.0 0.0 0.0" for s in range(110)]
    assert power(load("ukdale", write(mains(1, *dead_day), "mains.dat"))) == {100.5}


def test_a_point_in_a_download_is_never_taken_for_thousands(write):
    rows = [f"{NOON + s},{[500, 700, 900, 1.125][s % 4]},5,230" for s in range(40)]
    path = write(["timestamp,W,VA,V", *rows], "3.csv")
    assert power(load("iawe", path, meter="3")) == {500, 700, 900, 1.125}


def test_rows_at_0_volts_are_masked_and_counted_and_do_not_move_the_scale(write):
    dead = [f"{NOON + 100 + s}.1 100.5 110.5 0.0" for s in range(20)]
    # Averaged with the good row of its second, this one would pass for 15,050 W.
    spike, edge = f"{NOON + 7}.2 30000.0 110.5 242.0", f"{NOON + 130}.1 100.5 25000.0 240.0"
    dataset = load("ukdale", write(mains(1, *dead, spike, edge), "mains.dat"))
    assert provenance(dataset)["masked"] == {"active_power": 1, "apparent_power": 0, "voltage": 20}
    assert power(dataset) == {100.5}
    assert split_tensor(dataset.tensor, density=0.0013).scaling.span[2] == 4
    assert "voltage 240 244 180 to 275 V 20" in " ".join(describe(dataset).split())


def test_iawe_is_masked_meter_by_meter_before_the_sum(write, tmp_path):
    write(iawe_meter(60, f"{NOON + 100},-5,0,20,50,0,1,1"), "1.csv")
    write(iawe_meter(70, f"{NOON + 100},50,0,20,50,250,1,1"), "2.csv")
    dataset = load("iawe", tmp_path)
    assert (power(dataset), dataset.masked) == (
        {13_000},
        {"active_power": 1, "apparent_power": 0, "voltage": 1},
    )
    np.testing.assert_array_equal(dataset.tensor[17 * 3600 + 1900, :, 0], [np.nan, 40, 250])


def test_a_channel_that_is_masked_whole_is_explained(write):
    path = write([f"{NOON + s}.1 100.5 110.5 120.0" for s in range(50)], "mains.dat")
    with pytest.raises(InputError, match=r"voltage.*180 to 275 V"):
        load("ukdale", path)


@pytest.mark.parametrize(
    ("fields", "date", "remedy"),
    [
        ({"tz": "Mars"}, "2024-03-14", "--config.data.tz takes"),
        ({"first_day": "soon"}, "2024-03-14", "--config.data.first_day"),
        ({"cadence": "1min"}, "2024-03-14", "only estimates.*--config.data.cadence"),
        ({}, "03/04/2024", r"dayfirst=True \(in npil_jax.read"),
    ],
)
def test_the_readers_messages_name_the_launchers_flags(tmp_path, fields, date, remedy):
    rows = [f"{date} {hour:02}:00,{1 + hour % 3}\n" for hour in range(24)]
    (tmp_path / "meter.csv").write_text("".join(["time,kWh\n", *rows]))
    config = default_config()
    config.data.update({"dataset": "table", "path": str(tmp_path / "meter.csv"), **fields})
    with pytest.raises(InputError, match=remedy):
        load_dataset(config)
