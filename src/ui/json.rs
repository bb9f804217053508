//! JSON that is safe to print on a terminal.
//!
//! JSON escapes only the control characters below U+0020. Here every character that the text
//! output escapes is written as `\uXXXX`, which a parser reads back unchanged.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;

use crate::text;

/// serde_json writes whole characters, and uses only ASCII outside strings.
struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.iter().all(|&byte| byte < 0x7F) {
            return self.0.write_all(bytes);
        }
        for c in String::from_utf8_lossy(bytes).chars() {
            if text::is_unsafe(c) {
                write!(self.0, "\\u{:04x}", u32::from(c))?;
            } else {
                self.0.write_all(c.encode_utf8(&mut [0; 4]).as_bytes())?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A path as text, and its bytes in hexadecimal if they are not valid UTF-8.
pub fn path(bytes: &[u8]) -> (Cow<'_, str>, Option<String>) {
    match str::from_utf8(bytes) {
        Ok(path) => (path.into(), None),
        Err(_) => (text::escape(bytes).into(), Some(text::hex(bytes))),
    }
}

/// On one line, with no line end.
pub fn write_compact(out: impl Write, value: &impl Serialize) -> io::Result<()> {
    Ok(serde_json::to_writer(Escaping(out), value)?)
}

/// Indented, with a line end.
pub fn write_document(mut out: impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(Escaping(&mut out), value)?;
    writeln!(out)
}

pub fn document(value: &impl Serialize) -> String {
    let mut bytes = Vec::new();
    // Writing to memory cannot fail.
    let _ = write_document(&mut bytes, value);
    String::from_utf8(bytes).unwrap_or_default()
}
