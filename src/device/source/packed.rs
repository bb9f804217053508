//! Packed images, known by their first bytes.

use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::sync::Arc;

use ruzstd::decoding::StreamingDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};

use super::spool::Spool;
use crate::device::{Device, FileDevice, Shared, Span};
use crate::error::{Error, ErrorKind, Result};
use crate::text;

/// The most history that a decoder may keep in memory: what `zstd --long=31` asks for.
const MAX_WINDOW: u64 = 2 << 30;

pub struct Codec {
    pub name: &'static str,
    marks: &'static [&'static [u8]],
    /// The command that writes out the readable part of a damaged file.
    rescue: &'static str,
    decode: fn(BufReader<Packed>, &mut Unpacking) -> Result<()>,
}

const CODECS: &[Codec] = &[
    Codec { name: "gzip", marks: &[b"\x1f\x8b\x08"], rescue: "gzip -dc", decode: gzip },
    Codec { name: "xz", marks: &[b"\xfd7zXZ\0"], rescue: "xz -dc", decode: xz },
    Codec {
        name: "zstd",
        // pzstd starts with a frame that is to be skipped.
        marks: &[b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"],
        rescue: "zstd -dc",
        decode: zstd,
    },
    Codec { name: "bzip2", marks: &[b"BZh"], rescue: "bzip2 -dc", decode: bzip2 },
    Codec { name: "zip", marks: &[b"PK\x03\x04", b"PK\x05\x06"], rescue: "funzip", decode: zip },
];

impl Codec {
    pub fn of(device: &dyn Device) -> Option<&'static Self> {
        let head = device.bytes(Span::new(0, device.len().min(8)));
        CODECS.iter().find(|codec| codec.marks.iter().any(|m| head.starts_with(m)))
    }

    pub fn unpack(&self, device: Shared, path: &Path) -> Result<Shared> {
        let mut job = Unpacking { input: Input { codec: self, path }, spool: Spool::new(path)? };
        (self.decode)(BufReader::with_capacity(64 << 10, Packed { device, at: 0 }), &mut job)?;
        let unpacked = FileDevice::watched(job.spool.finish()?, path);
        Ok(Arc::new(unpacked.map_err(|cause| Error::io("read", path, &cause))?))
    }
}

/// The packed bytes as a stream. They may come from several pieces.
struct Packed {
    device: Shared,
    at: u64,
}

impl Read for Packed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let span =
            Span::new(self.at, self.device.len().saturating_sub(self.at).min(buffer.len() as u64));
        self.device.read(span.start, &mut buffer[..span.len as usize]);
        if self.device.unreadable().iter().any(|bad| bad.intersection(span).is_some()) {
            let why = self.device.why_unreadable();
            return Err(io::Error::other(why.unwrap_or("some of it cannot be read".into())));
        }
        self.at = span.end();
        Ok(span.len as usize)
    }
}

impl Seek for Packed {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let at = match to {
            io::SeekFrom::Start(at) => Some(at),
            io::SeekFrom::End(by) => self.device.len().checked_add_signed(by),
            io::SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}

#[derive(Clone, Copy)]
struct Input<'a> {
    codec: &'a Codec,
    path: &'a Path,
}

impl Input<'_> {
    fn broken(self, cause: impl std::fmt::Display) -> Error {
        let Codec { name, rescue, .. } = self.codec;
        let (path, cause) =
            (text::host_path(self.path), text::escape(cause.to_string().as_bytes()));
        let message = format!(
            "cannot unpack {path}: the {name} data is cut short or corrupt ({cause}). Get it \
             again, or save the readable part with `{rescue} < FILE > disk.img` and open that"
        );
        Error::new(ErrorKind::Io, message)
    }

    fn unsuitable(self, why: &str) -> Error {
        let path = text::host_path(self.path);
        Error::refused(format!("{path} is a zip archive {why}; unzip the image and open that"))
    }
}

struct Unpacking<'a> {
    input: Input<'a>,
    spool: Spool<'a>,
}

impl Unpacking<'_> {
    fn keep(&mut self, decoder: &mut dyn Read) -> Result<()> {
        self.spool.append(decoder, |cause| self.input.broken(cause))
    }

    /// Whether a member follows, after any zeros that a tape or block device has added. Anything
    /// else is a trailer, such as the signature of a firmware release, and is ignored as gzip does.
    fn has_member(
        &self,
        packed: &mut BufReader<Packed>,
        starts_member: fn(&[u8]) -> bool,
    ) -> Result<bool> {
        let broken = |cause| self.input.broken(cause);
        loop {
            match packed.fill_buf().map_err(broken)?.iter().take_while(|&&byte| byte == 0).count() {
                0 => break,
                zeros => packed.consume(zeros),
            }
        }
        // The buffer may end in the middle of the mark.
        let at = packed.stream_position().map_err(broken)?;
        Ok(starts_member(&packed.get_ref().device.bytes(Span::new(at, 4))))
    }
}

fn gzip(mut packed: BufReader<Packed>, job: &mut Unpacking) -> Result<()> {
    while job.has_member(&mut packed, |head| matches!(head, [0x1F, 0x8B, ..]))? {
        job.keep(&mut flate2::bufread::GzDecoder::new(&mut packed))?;
    }
    Ok(())
}

fn bzip2(mut packed: BufReader<Packed>, job: &mut Unpacking) -> Result<()> {
    while job.has_member(&mut packed, |head| head.starts_with(b"BZh"))? {
        job.keep(&mut bzip2::bufread::BzDecoder::new(&mut packed))?;
    }
    Ok(())
}

fn xz(packed: BufReader<Packed>, job: &mut Unpacking) -> Result<()> {
    job.keep(&mut lzma_rust2::XzReader::new_mem_limit(packed, true, (MAX_WINDOW >> 10) as u32))
}

fn zstd(mut packed: BufReader<Packed>, job: &mut Unpacking) -> Result<()> {
    let input = job.input;
    let starts_frame =
        |head: &[u8]| matches!(head, [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18]);
    while job.has_member(&mut packed, starts_frame)? {
        match StreamingDecoder::new_with_max_window_size(&mut packed, MAX_WINDOW) {
            Ok(mut frame) => {
                job.keep(&mut frame)?;
                let stored = frame.decoder.get_checksum_from_data();
                if stored.is_some() && stored != frame.decoder.get_calculated_checksum() {
                    return Err(input.broken("wrong checksum"));
                }
            }
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let skipped = io::copy(&mut packed.by_ref().take(length.into()), &mut io::sink());
                if skipped.map_err(|cause| input.broken(cause))? < length.into() {
                    return Err(input.broken("it ends inside a frame"));
                }
            }
            Err(cause) => return Err(input.broken(cause)),
        }
    }
    Ok(())
}

fn zip(packed: BufReader<Packed>, job: &mut Unpacking) -> Result<()> {
    let input = job.input;
    let mut archive = zip::ZipArchive::new(packed).map_err(|cause| input.broken(cause))?;
    // The Finder adds a folder of its own to every archive.
    let is_content = |name: &[u8]| !name.ends_with(b"/") && !name.starts_with(b"__MACOSX/");
    let names = archive.file_names_raw().enumerate();
    let files: Vec<usize> = names.filter(|(_, name)| is_content(name)).map(|(n, _)| n).collect();
    let [only] = files[..] else {
        return Err(
            input.unsuitable(&format!("of {}, not of one", text::count(files.len(), "file")))
        );
    };
    match archive.by_index(only) {
        Ok(mut file) => job.keep(&mut file),
        Err(
            zip::result::ZipError::UnsupportedArchive(_)
            | zip::result::ZipError::CompressionMethodNotSupported(_),
        ) => Err(input.unsuitable(
            "that is encrypted, or packed by a method other than deflate and deflate64",
        )),
        Err(cause) => Err(input.broken(cause)),
    }
}
