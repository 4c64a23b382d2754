"""Input, output and checkpoints on S3, played by moto's server on loopback."""

import os
import signal
import uuid

import commands
import dask
import fsspec
import pytest
import xarray as xr
from moto.server import ThreadedMotoServer
from samples import gumbel_field, write_monthly_store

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
