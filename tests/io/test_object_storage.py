"""Input, output and checkpoints on S3, played by moto's server on loopback."""

import json
import os
import shutil
import signal
import uuid

import commands
import dask
import fsspec
import icechunk
import obstore.store
import pytest
import xarray as xr
from distributed import Client
from kerchunk.hdf import SingleHdf5ToZarr
from moto.server import ThreadedMotoServer
from samples import gumbel_field, write_monthly_store
from zarr.storage import ObjectStore

import dxtreme as dx
from dxtreme.io.store import Store

pytestmark = pytest.mark.system

SECRET = "dummy-secret-that-must-not-leak"
STUDY = """
[data]
path = "{bucket}/rain.zarr"
storage_options = {{ endpoint_url = "{endpoint_url}", key = "{key}", secret = "{secret}" }}

[bootstrap]
n = 4

[cluster]
workers = 2

[output]
path = "{bucket}/out.zarr"
storage_options = {{ endpoint_url = "{endpoint_url}", key = "{key}", secret = "{secret}" }}
"""


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch, dask.config.set({"dxtreme.lease-seconds": 3}):
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("DASK_DXTREME__LEASE_SECONDS", "3")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        yield {"endpoint_url": endpoint, "key": "dummy", "secret": SECRET}
    server.stop()


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", **options, use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"test-{uuid.uuid4().hex}")
    return f"s3://{name}"


def test_a_killed_study_resumes_on_s3_and_leaks_no_secret(
    options, s3, bucket, tmp_path, monkeypatch
):
    monkeypatch.setenv("DASK_DXTREME__CHECKPOINT_SECONDS", "0")
    rain = write_monthly_store(f"{bucket}/rain.zarr", storage_options=options)
    (tmp_path / "study.toml").write_text(STUDY.format(bucket=bucket, **options))
    output = Store(f"{bucket}/out.zarr", options)
    process = commands.start("run", tmp_path / "study.toml")
    commands.wait_until(lambda: output.children("checkpoints") or process.poll() is not None)
    process.kill()
    first = commands.finish(process)
    second = commands.run("run", tmp_path / "study.toml")
    assert (first.returncode, second.returncode) == (-signal.SIGKILL, 0), (
        first.stderr + second.stderr
    )

    stored = dx.load(output.location, group="bootstrap", storage_options=options)
    expected = dx.bootstrap(dx.fit_maxstable(dx.block_maxima(rain), dx.BrownResnick()), 4)
    xr.testing.assert_allclose(stored.replicates, expected.replicates, rtol=1e-9)
    assert [path.split("/")[-1] for path in s3.ls(bucket)] == ["out.zarr", "rain.zarr"]
    objects = s3.cat(s3.find(output.location)).values()
    assert not any(SECRET.encode() in content for content in objects)
    assert SECRET not in first.stderr + second.stderr + second.stdout


def test_saving_replacing_and_excluding_on_s3(options, s3, bucket):
    path, data = f"{bucket}/fit.zarr", gumbel_field()
    dx.fit_gev(data, location="1 + year").save(path, storage_options=options)
    gumbel = dx.fit_gev(data, shape=0)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        gumbel.save(path, storage_options=options)
    with Store(path, options).resuming({}), pytest.raises(ValueError, match="Another run"):
        gumbel.save(path, overwrite=True, storage_options=options)
    gumbel.save(path, overwrite=True, storage_options=options)
    xr.testing.assert_identical(dx.load(path, storage_options=options).params, gumbel.params)
    assert len(s3.ls(bucket)) == 1 and not s3.exists(f"{path}/margins/location_coef")


def test_a_writer_that_lost_its_lease_stops(options, s3, bucket):
    store = Store(f"{bucket}/a.zarr", options)

    def taken():
        s3.pipe(f"{bucket}/a.zarr.lock", b"another run")
        store.annotate("", {})

    with pytest.raises(OSError, match="taken over"), store.resuming({}):
        commands.wait_until(taken)


def test_missing_buckets_and_objects_are_named(options, bucket):
    with pytest.raises(ValueError, match=r"Cannot open s3://.*absent\.zarr"):
        dx.open_dataset(f"{bucket}/absent.zarr", storage_options=options)
    with pytest.raises(OSError, match=r"Cannot write s3://no-such-bucket/a\.zarr"):
        dx.fit_gev(gumbel_field()).save("s3://no-such-bucket/a.zarr", storage_options=options)


def test_signed_urls_are_not_shown():
    from dxtreme.io.paths import public

    assert public("https://me:word@host/a.zarr?sig=abc&se=1") == "https://host/a.zarr"


@pytest.fixture
def holdings(s3, bucket, options, tmp_path):
    """Simulated maxima, which lie in the bucket in several forms."""
    maxima = gumbel_field(ny=3, nx=3).rename("rain")
    maxima.to_netcdf(tmp_path / "rain.nc")
    maxima[:20].to_netcdf(tmp_path / "part1.nc")
    maxima[20:].to_netcdf(tmp_path / "part2.nc", format="NETCDF3_64BIT")
    maxima.mean(["x", "y"]).to_netcdf(tmp_path / "index.nc")
    maxima.to_dataset().to_zarr(tmp_path / "store", zarr_format=2)
    shutil.make_archive(tmp_path / "rain", "zip", tmp_path / "store")
    with open(tmp_path / "rain.nc", "rb") as file:
        table = SingleHdf5ToZarr(file, f"{bucket}/rain.nc", inline_threshold=0).translate()
    (tmp_path / "table.json").write_text(json.dumps(table))
    for path in tmp_path.glob("*.*"):
        s3.put_file(path, f"{bucket}/{path.name}")

    storage = icechunk.s3_storage(
        bucket=bucket.removeprefix("s3://"),
        prefix="ice",
        endpoint_url=options["endpoint_url"],
        access_key_id=options["key"],
        secret_access_key=SECRET,
        region="us-east-1",
        allow_http=True,
        force_path_style=True,
    )
    session = icechunk.Repository.create(storage).writable_session("main")
    maxima.to_dataset().to_zarr(session.store, consolidated=False)
    session.commit("Add the maxima")
    return maxima


@pytest.mark.parametrize("name", ["rain.nc", "part*.nc", "rain.zip", "table.json", "ice"])
def test_a_study_reads_each_form_and_an_index(holdings, bucket, options, command, tmp_path, name):
    found = dx.open_dataset(f"{bucket}/{name}", storage_options=options)["rain"]
    xr.testing.assert_equal(found.compute(), holdings)
    keys = ", ".join(f"{key} = '{value}'" for key, value in options.items())
    (tmp_path / "study.toml").write_text(
        f"[data]\npath = '{bucket}/{name}'\nstorage_options = {{ {keys} }}\n"
        f"[covariates.mean]\npath = '{bucket}/index.nc'\nstorage_options = {{ {keys} }}\n"
        "[margins]\nlocation = '1 + mean'\n[cluster]\nworkers = 1\n[output]\npath = 'out.zarr'\n"
    )
    code, output, errors = command("run", tmp_path / "study.toml")
    assert code == 0, errors
    assert SECRET not in output + errors + (tmp_path / "out.zarr/.zmetadata").read_text()
    index = holdings.mean(["x", "y"]).rename("mean")
    expected = dx.fit_gev(holdings, location="1 + mean", covariates=index)
    found = dx.load(tmp_path / "out.zarr", group="margins")
    xr.testing.assert_allclose(found.params, expected.params, rtol=1e-4, atol=1e-5)


def test_a_lazy_fit_is_saved_through_obstore(bucket, options, scheduler):
    on_s3 = obstore.store.S3Store(
        bucket.removeprefix("s3://"),
        prefix="fit.zarr",
        endpoint=options["endpoint_url"],
        access_key_id=options["key"],
        secret_access_key=SECRET,
        client_options={"allow_http": True},
    )
    maxima = gumbel_field(ny=3, nx=4)
    with Client(scheduler):
        dx.fit_gev(maxima.chunk(x=2)).save(ObjectStore(on_s3))
    for loaded in (dx.load(on_s3), dx.load(f"{bucket}/fit.zarr", storage_options=options)):
        xr.testing.assert_allclose(loaded.params, dx.fit_gev(maxima).params)
