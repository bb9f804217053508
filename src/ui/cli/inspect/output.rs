//! Standard output, buffered.

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use serde::Serialize;

use crate::text;
use crate::ui::json;

pub struct Output {
    stream: BufWriter<Stdout>,
    pub json: bool,
    items: u64,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { stream: BufWriter::with_capacity(64 << 10, io::stdout()), json, items: 0 }
    }

    pub fn document(&mut self, document: &impl Serialize) -> io::Result<()> {
        json::write_document(&mut self.stream, document)
    }

    /// One element of a JSON array, on a line of its own, so that no list is held in memory.
    pub fn item(&mut self, item: &impl Serialize) -> io::Result<()> {
        self.write_all(if self.items == 0 { b"[\n" } else { b",\n" })?;
        self.items += 1;
        json::write_compact(&mut self.stream, item)
    }

    pub fn end_items(&mut self) -> io::Result<()> {
        self.write_all(if self.items == 0 { b"[]\n" } else { b"\n]\n" })
    }

    /// A line of a two-column list of facts.
    pub fn fact(&mut self, name: &str, value: impl Display) -> io::Result<()> {
        writeln!(self, "  {name:<19} {value}")
    }

    /// Bytes from the image, as inert text.
    pub fn escaped(&mut self, bytes: &[u8]) -> io::Result<()> {
        // Without an early exit, the compiler vectorises this.
        let is_plain = bytes.iter().fold(true, |plain, byte| plain & (b' '..=b'~').contains(byte));
        if is_plain {
            self.write_all(bytes)
        } else {
            self.write_all(text::escape(bytes).as_bytes())
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
