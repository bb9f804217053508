#!/usr/bin/env python3
"""Writes the files here with real encoders, so that the validators are not their own judges.

    pip install pillow pillow-heif imageio-ffmpeg reportlab
    make.py [DIRECTORY [SCALE]]

The pictures are noise from a fixed seed. SCALE multiplies their width and height.
"""

import contextlib
import gzip
import io
import os
import random
import sqlite3
import struct
import subprocess
import sys
import zipfile

import imageio_ffmpeg
import pillow_heif
from PIL import Image
from reportlab.pdfgen import canvas

os.chdir(sys.argv[1] if len(sys.argv) > 1 else os.path.dirname(os.path.abspath(__file__)))
scale = int(sys.argv[2]) if len(sys.argv) > 2 else 1
rng = random.Random(1)
pillow_heif.register_heif_opener()


def picture(width=75, height=53):
    coarse = (width * scale // 3, height * scale // 3)
    noise = Image.frombytes("RGB", coarse, rng.randbytes(3 * coarse[0] * coarse[1]))
    return noise.resize((width * scale, height * scale), Image.BICUBIC)


def ffmpeg(name, options):
    video = f"testsrc2=size={64 * scale}x{48 * scale}:rate=8:duration=1"
    inputs = f"-v error -y -f lavfi -i {video} -f lavfi -i sine=duration=0.25:sample_rate=8000"
    stamp = "-metadata creation_time=2024-05-01T09:30:00Z"
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *f"{inputs} {options} {stamp} {name}".split()], check=True)


def recording(name, seed, options):
    video = f"testsrc2=size=64x48:rate=25:duration=2,noise=alls=30:allf=t:all_seed={seed}"
    sound = f"anoisesrc=duration=2:color=pink:sample_rate=8000:seed={seed}"
    inputs = f"-v error -y -f lavfi -i {video} -f lavfi -i {sound}"
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *f"{inputs} {options} {name}".split()], check=True)


class Pipe(io.FileIO):
    def seek(self, *_):
        raise OSError

    tell = seek


exif = Image.Exif()
exif.get_ifd(0x8769)[36867] = "2024:05:01 09:30:00"
picture().save("baseline.jpg", quality=90, subsampling=2, exif=exif)
picture().save("restarts.jpg", quality=90, subsampling=1, optimize=True, restart_marker_blocks=3)
picture().save("progressive.jpg", quality=90, subsampling=2, progressive=True)
picture().save("progressive-restarts.jpg", quality=80, subsampling=0, progressive=True, restart_marker_rows=2)
picture().convert("L").save("grey.jpg", quality=95)
picture().save("two-pictures.jpg", "MPO", save_all=True, append_images=[picture(40, 30)])
picture(40, 30).save("plain.png", exif=exif.tobytes())
picture(45, 30).save("animated.gif", save_all=True, append_images=[picture(45, 30)])
picture().save("lossy.webp", quality=90)
picture(40, 30).save("deflated.tif", compression="tiff_adobe_deflate")
picture(40, 30).save("plain.tif")
picture().save("still.heic", quality=50)
ffmpeg("index-last.mp4", "-c:v libx264 -c:a aac")
ffmpeg("index-first.mov", "-an -c:v libx265 -x265-params log-level=none:info=0 -movflags faststart")
ffmpeg("fragmented.mp4", "-an -c:v libx264 -g 4 -movflags frag_keyframe+empty_moov")
ffmpeg("frames.avi", "-frames:v 2 -c:v mjpeg -c:a pcm_u8")
ffmpeg("tone.wav", "-vn")
for take in (1, 2):
    recording(f"take-{take}.mp4", take, "-c:v libx264 -crf 30 -g 20 -c:a aac -ac 2 -b:a 24k")
recording("quiet-pcm.mov", 3, "-c:v libx265 -x265-params log-level=none:info=0:keyint=20 -af volume=0.0005 -c:a pcm_s16le")
ffmpeg("prores.mov", "-an -frames:v 2 -c:v prores_ks -profile:v 0")
ffmpeg("pictures.mov", "-frames:v 2 -an -c:v mjpeg")
ffmpeg("sound.m4a", "-vn")

document = canvas.Canvas("pages.pdf", invariant=True)
for page in range(3 * scale):
    for line in range(20):
        document.drawString(40, 700 - 20 * line, rng.randbytes(12).hex())
    document.showPage()
document.save()
picture().save("updated.pdf")
picture(40, 30).save("updated.pdf", append=True)

for name, opener, method, wide in [
    ("letter.docx", open, zipfile.ZIP_DEFLATED, False),
    ("streamed.zip", Pipe, zipfile.ZIP_STORED, False),
    ("wide.zip", Pipe, zipfile.ZIP_DEFLATED, True),
]:
    with opener(name, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        for part in ("a.xml", "b.xml"):
            entry = zipfile.ZipInfo("word/" * name.endswith("docx") + part, (2024, 5, 1, 9, 30, 0))
            entry.compress_type = method
            with archive.open(entry, "w", force_zip64=wide) as member:
                member.write(rng.randbytes(900 * scale * scale).hex().encode())

tiny = "-s 32x24 -r 25 -t 0.5 -b:a 32k -ar 32000"
ffmpeg("broadcast.ts", f"{tiny} -c:v mpeg2video -c:a mp2")
ffmpeg("camcorder.mts", f"{tiny} -c:v libx264 -c:a ac3 -f mpegts -mpegts_m2ts_mode 1")
ffmpeg("first.mpg", tiny)
ffmpeg("second.mpg", f"{tiny} -f vob")
ffmpeg("groups.mkv", "-c:v libx264 -g 4 -c:a aac")
ffmpeg("live.webm", "-an -c:v libvpx -b:v 20k -g 4 -live 1")
ffmpeg("cover.mp3", "-i grey.jpg -map 1 -map 2 -c:v copy -q:a 2 -write_id3v1 1")
ffmpeg("untagged.mp3", "-vn -ar 44100 -b:a 96k -id3v2_version 0")
ffmpeg("stereo.flac", "-vn -ac 2 -ar 22050 -metadata_header_padding 600")
ffmpeg("piped.flac", "-vn -ar 11000 -sample_fmt s32 -frame_size 500 -metadata_header_padding 0 -seekable 0")
ffmpeg("vorbis.ogg", "-vn -c:a libvorbis -page_duration 50000")
ffmpeg("voice.opus", "-vn -page_duration 50000")
ffmpeg("clip.wmv", "-s 32x24 -b:a 24k -packet_size 512")
ffmpeg("piped.wma", "-vn -b:a 64k -packet_size 1024 -seekable 0")
ffmpeg("plain.bmp", "-frames:v 1 -s 31x24")

with contextlib.suppress(FileNotFoundError):
    os.remove("table.db")
with sqlite3.connect("table.db") as database:
    database.executescript("pragma page_size = 512; create table notes (text unique)")
    database.executemany("insert into notes values (?)", [[rng.randbytes(20).hex()] for _ in range(30 * scale)])
with open("log.gz", "wb") as file, gzip.GzipFile("log", "wb", fileobj=file, mtime=1714555800) as log:
    log.write(rng.randbytes(2000 * scale).hex().encode())

# No free encoder writes RAF, so this one follows the published layout.
with open("baseline.jpg", "rb") as preview, open("sensor.raf", "wb") as file:
    parts = [preview.read(), bytes(4), rng.randbytes(1500 * scale)]
    places = [number for index, part in enumerate(parts) for number in (148 + sum(map(len, parts[:index])), len(part))]
    file.write(struct.pack(">84s6I40x", b"FUJIFILMCCD-RAW 0201", *places) + b"".join(parts))
