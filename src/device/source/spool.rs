//! A stream kept in a sparse temporary file, which has no name and so is never left behind.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use crate::device::all_zero;
use crate::error::{Error, Result};
use crate::sys::file::{PositionedIo, create_unnamed};
use crate::text;

/// Twice the largest FAT32 volume of 512-byte sectors.
const MAX_LEN: u64 = 4 << 40;
const BUFFER: usize = 256 << 10;
/// The smallest hole that a host filesystem keeps.
const PAGE: usize = 4096;

pub struct Spool<'a> {
    origin: &'a Path,
    file: File,
    len: u64,
    limit: u64,
    buffer: Vec<u8>,
}

fn cannot_keep(cause: io::Error) -> Error {
    let variable = if cfg!(windows) { "TMP" } else { "TMPDIR" };
    Error::io("write a temporary file in", &std::env::temp_dir(), &cause)
        .then(&format!("{variable} names another place for it"))
}

impl<'a> Spool<'a> {
    pub fn new(origin: &'a Path) -> Result<Self> {
        let file = create_unnamed().map_err(cannot_keep)?;
        Ok(Self { origin, file, len: 0, limit: MAX_LEN, buffer: Vec::with_capacity(BUFFER) })
    }

    /// Copies all of `reader`; `unreadable` words its failure.
    pub fn append(
        &mut self,
        reader: &mut dyn Read,
        unreadable: impl Fn(io::Error) -> Error,
    ) -> Result<()> {
        loop {
            self.buffer.clear();
            if reader.take(BUFFER as u64).read_to_end(&mut self.buffer).map_err(&unreadable)? == 0 {
                return Ok(());
            }
            if self.len + self.buffer.len() as u64 > self.limit {
                return Err(Error::refused(format!(
                    "{} holds more than {}, the limit for a pipe or packed file; \
                     if that is right, put the image in a plain file",
                    text::host_path(self.origin),
                    text::size(self.limit)
                )));
            }
            self.write_buffer().map_err(cannot_keep)?;
        }
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        let empty: Vec<bool> = self.buffer.chunks(PAGE).map(all_zero).collect();
        let mut rest = self.buffer.as_slice();
        for pages in empty.chunk_by(|a, b| a == b) {
            let (run, after) = rest.split_at((pages.len() * PAGE).min(rest.len()));
            if !pages[0] {
                self.file.write_all_at(run, self.len)?;
            }
            self.len += run.len() as u64;
            rest = after;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<File> {
        self.file.set_len(self.len).and_then(|()| self.file.rewind()).map_err(cannot_keep)?;
        Ok(self.file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_take_no_room_and_still_read_back() {
        let content = [vec![0; 5000], vec![7; 100], vec![0; 8 << 20], vec![9], vec![0; 9]].concat();
        let mut spool = Spool::new(Path::new("-")).unwrap();
        spool.append(&mut content.as_slice(), cannot_keep).unwrap();
        let (mut file, mut read) = (spool.finish().unwrap(), Vec::new());
        file.read_to_end(&mut read).unwrap();
        assert!(read == content);
        #[cfg(unix)]
        assert!(std::os::unix::fs::MetadataExt::blocks(&file.metadata().unwrap()) * 512 < 1 << 20);
    }

    #[test]
    fn an_endless_stream_is_refused_at_the_limit() {
        let mut spool = Spool { limit: 1 << 20, ..Spool::new(Path::new("-")).unwrap() };
        let error = spool.append(&mut io::repeat(0), cannot_keep).unwrap_err();
        assert!(error.to_string().contains("more than 1 MiB"), "{error}");
    }
}
