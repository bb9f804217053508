//! Writing one file's content and time to the host.

use std::fs::File;
use std::io;

use super::content::{ContentStream, system_time};
use crate::device::all_zero;
use crate::format::Analysis;
use crate::model::{NodeId, Time};
use crate::progress::Progress;
use crate::sys::file::PositionedIo;

/// Small enough to stay in the processor's cache between the read and the write.
const BUFFER: usize = 256 << 10;

pub struct FileWriter {
    buffer: Vec<u8>,
}

impl Default for FileWriter {
    fn default() -> Self {
        Self { buffer: vec![0; BUFFER] }
    }
}

impl FileWriter {
    /// Fills the empty `file`, with holes for zeros, and shows all its bytes to `observe`. Returns
    /// whether the host allowed the time to be set. If the image fails, the error holds our own.
    pub fn fill(
        &mut self,
        file: &File,
        analysis: &Analysis,
        node: NodeId,
        progress: &Progress,
        mut observe: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        // The time is read from the image too, so the reads of the content must come after it.
        let modified = analysis.modified(node);
        let mut content = ContentStream::whole(analysis, node);
        let (mut len, mut stored) = (0, 0);
        while let bytes @ [_, ..] = content.next_into(&mut self.buffer).map_err(io::Error::other)? {
            if progress.is_cancelled() {
                return Err(io::ErrorKind::Interrupted.into());
            }
            if !all_zero(bytes) {
                file.write_all_at(bytes, len)?;
                stored = len + bytes.len() as u64;
            }
            observe(bytes);
            len += bytes.len() as u64;
            progress.advance(bytes.len() as u64);
        }
        if stored < len {
            file.set_len(len)?;
        }
        Ok(stamp(file, modified))
    }
}

/// Sets a file's time, and returns whether the host allowed that.
pub fn stamp(file: &File, modified: Option<Time>) -> bool {
    modified.is_none_or(|time| file.set_modified(system_time(time)).is_ok())
}
