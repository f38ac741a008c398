"""FITS, TIFF and the common picture formats, as people save them."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from samples import COLOUR, GREY, RNG, rewritten

from torchdemix import files


@pytest.mark.parametrize(
    "kind", ["primary", "extension", "compressed", "scaled", "unsigned", "gzip"]
)
def test_fits(kind, tmp_path):
    header, expected = fits.Header({"OBJECT": "test", "SATURATE": 240}), GREY.astype(float)
    data = GREY.astype(np.uint16 if kind == "unsigned" else ">i2")
    image = {"extension": fits.ImageHDU, "compressed": fits.CompImageHDU}.get(
        kind, fits.PrimaryHDU
    )(data, header)
    if kind == "scaled":
        image.header.update(BSCALE=0.5, BZERO=10.0, BLANK=int(GREY[0, 0]))
        expected = np.where(GREY[0, 0] == GREY, np.nan, 10 + GREY / 2)
    path = tmp_path / ("sky.fits.gz" if kind == "gzip" else "SKY.FITS")
    fits.HDUList(
        [image] if isinstance(image, fits.PrimaryHDU) else [fits.PrimaryHDU(), image]
    ).writeto(path)
    media = files.read(path)
    assert_array_equal(media.values, expected)
    assert media.saturation == 240
    assert_array_equal(rewritten(media, tmp_path).values, expected)
    assert fits.getheader(tmp_path / f"again{media.suffix}")["OBJECT"] == "test"


@pytest.mark.parametrize("suffix", [".PNG", ".tif"])
@pytest.mark.parametrize("depth", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_pictures_keep_depth_and_alpha(suffix, depth, channels, tmp_path):
    pixels = (
        np.random.default_rng(0)
        .integers(0, np.iinfo(depth).max, (6, 9, channels))
        .astype(depth)
        .squeeze()
    )
    path, decode = (
        tmp_path / f"picture{suffix}",
        imagecodecs.png_decode if suffix == ".PNG" else imagecodecs.tiff_decode,
    )
    if suffix == ".PNG":
        path.write_bytes(imagecodecs.png_encode(pixels))
    else:
        extras = ["unassalpha"] if channels in (2, 4) else None
        tifffile.imwrite(
            path,
            pixels,
            photometric="rgb" if channels > 2 else "minisblack",
            extrasamples=extras,
            compression="lzw",
        )
    media = files.read(path)
    assert_array_equal(media.values, {2: pixels[..., 0], 4: pixels[..., :3]}.get(channels, pixels))
    rewritten(media, tmp_path)
    assert_array_equal(decode((tmp_path / f"again{suffix}").read_bytes()), pixels)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tiff"])
def test_exif_rotation(orientation, suffix, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(COLOUR).save(tmp_path / f"photo{suffix}", exif=exif)
    with Image.open(tmp_path / f"photo{suffix}") as image:
        assert_array_equal(
            files.read(tmp_path / f"photo{suffix}").values, ImageOps.exif_transpose(image)
        )


def test_palette_pictures_give_their_colours(tmp_path):
    picture = Image.fromarray(COLOUR).quantize()
    for name in ("p.png", "p.tif"):
        picture.save(tmp_path / name)
        assert_array_equal(files.read(tmp_path / name).values, picture.convert("RGB"))


@pytest.mark.parametrize("writer", ["imagej", "ome"])
@pytest.mark.parametrize("axes", ["TYX", "TCYX", "ZCYX", "TZCYX"])
def test_hyperstacks_keep_their_axes_and_pixel_size(writer, axes, tmp_path):
    stack = RNG.integers(0, 4000, (5, 2, 3, 6, 4)[5 - len(axes) :]).astype(np.uint16)
    described = {"unit": "um", "finterval": 0.5} if writer == "imagej" else {"PhysicalSizeX": 0.125}
    tifffile.imwrite(
        tmp_path / "a.tif",
        stack,
        photometric="minisblack",
        resolution=(8, 8),
        metadata={"axes": axes, **described},
        **{writer: True},
    )
    for media in (first := files.read(tmp_path / "a.tif"), rewritten(first, tmp_path)):
        assert_array_equal(media.values, stack)
        assert media.axes == axes
    with tifffile.TiffFile(tmp_path / "again.tif") as again:
        assert again.pages[0].resolution == (8, 8)
        assert (
            described.items()
            <= (
                again.imagej_metadata
                or tifffile.xml2dict(again.ome_metadata)["OME"]["Image"]["Pixels"]
            ).items()
        )


def test_appended_pages_bands_and_lookup_tables_are_all_data(tmp_path):
    stack = RNG.integers(0, 250, (4, 6, 9)).astype(np.uint8)
    for page in stack:
        tifffile.imwrite(tmp_path / "pages.tif", page, append=True)
    tifffile.imwrite(tmp_path / "pages.tif", GREY[:2, :2], append=True)  # a thumbnail
    tifffile.imwrite(
        tmp_path / "lut.tif",
        stack,
        photometric="palette",
        colormap=RNG.integers(0, 2**16, (3, 256)).astype(np.uint16),
    )
    tifffile.imwrite(
        tmp_path / "bands.tif", stack, photometric="minisblack", planarconfig="separate"
    )
    for name, expected in (("pages", stack), ("lut", stack), ("bands", np.moveaxis(stack, 0, -1))):
        assert_array_equal(
            rewritten(files.read(tmp_path / f"{name}.tif"), tmp_path).values, expected
        )
    assert "--key" in files.read(tmp_path / "pages.tif").notes[0]
    assert_array_equal(files.read(tmp_path / "pages.tif", key="4").values, GREY[:2, :2])


def test_geotiff_tags_survive_and_no_data_is_missing(tmp_path):
    heights = GREY.astype(np.int16)
    heights[0, 0] = -9999
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (42113, "s", 0, "-9999", True)]
    tifffile.imwrite(tmp_path / "a.tif", heights, extratags=tags)
    assert_array_equal(
        rewritten(files.read(tmp_path / "a.tif"), tmp_path).values,
        np.where(heights < 0, np.nan, heights),
    )
    with tifffile.TiffFile(tmp_path / "again.tif") as again:
        assert again.pages[0].tags[33550].value == (30, 30, 0)


def test_fits_extensions_are_chosen_by_name_or_number(tmp_path):
    chips = [fits.ImageHDU(GREY.astype(np.uint16) + i, name="SCI", ver=i) for i in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(tmp_path / "a.fits")
    for key, offset in ((None, 1), ("2", 2), ("sci,2", 2)):
        media = files.read(tmp_path / "a.fits", key=key)
        assert_array_equal(media.values, GREY + offset)
        assert (media.saturation, len(media.notes)) == (65535, key is None)
    with pytest.raises(ValueError, match="no image 'ERR'; its images are 1 SCI, 2 SCI"):
        files.read(tmp_path / "a.fits", key="ERR")


def test_a_wcs_with_tables_and_a_control_character_survives(tmp_path):
    wcs = WCS(naxis=2)
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(
        np.full((4, 4), 0.5, "f4"), (1, 1), (1, 1), (3, 3)
    )
    hdus = wcs.to_fits()
    hdus[0].data, hdus[0].header["ORIGIN"] = GREY, "oneXtwo"
    hdus.writeto(path := tmp_path / "a.fits")
    path.write_bytes(path.read_bytes().replace(b"oneXtwo", b"one\ttwo"))
    assert not rewritten(files.read(path), tmp_path).notes
    with fits.open(tmp_path / "again.fits") as again:
        assert again[0].header["ORIGIN"] == "one two"
        assert_allclose(
            WCS(again[0].header, again).all_pix2world([[2, 3]], 0), wcs.all_pix2world([[2, 3]], 0)
        )
