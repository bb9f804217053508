//! The mapfile of GNU ddrescue: which parts of a medium its copy really has.
//!
//! After the comments comes a status line, and then a line for each block, in order: its position,
//! its size, and `+` if it was read. The numbers are written as in C.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use crate::device::Span;
use crate::error::{Error, Result};
use crate::text;

const READ: &str = "+";
/// Not tried, not trimmed, not scraped, and bad.
const UNREAD: [&str; 4] = ["?", "*", "/", "-"];
/// A status line may also say that ddrescue is filling or generating.
const PHASES: [&str; 2] = ["F", "G"];
/// The longest is the comment with ddrescue's command line. An image given by mistake has no lines.
const LONGEST_LINE: usize = 64 << 10;

/// The parts of a copy of `len` bytes that the map at `path` does not say were read. Merged.
pub fn unread(path: &Path, len: u64) -> Result<Vec<Span>> {
    let file = File::open(path).map_err(|cause| Error::io("open", path, &cause))?;
    let (mut bytes, mut map, mut line) =
        (BufReader::new(file).bytes(), Mapfile::default(), Vec::new());
    let malformed = |number: u64, fault: &str| {
        let path = text::host_path(path);
        Error::refused(format!(
            "{path}, line {number}: {fault}; give the mapfile that ddrescue wrote with this copy"
        ))
    };
    let (mut number, mut previous, mut is_wide) = (1, 0, false);
    for position in 0u64.. {
        let byte = bytes.next().transpose().map_err(|cause| Error::io("read", path, &cause))?;
        match byte {
            // Editors add a byte order mark, and PowerShell's `>` writes UTF-16.
            Some(0xFE | 0xFF) if position < 2 => is_wide = true,
            Some(0xEF | 0xBB | 0xBF) if position < 3 => {}
            Some(0) if is_wide => continue,
            Some(b'\n') if previous == b'\r' => {}
            Some(b'\n' | b'\r') | None => {
                map.add(&String::from_utf8_lossy(&line)).map_err(|it| malformed(number, &it))?;
                line.clear();
                number += u64::from(byte.is_some());
            }
            Some(_) if line.len() == LONGEST_LINE => {
                return Err(malformed(number, "this is not a text file"));
            }
            Some(byte) => line.push(byte),
        }
        let Some(byte) = byte else { break };
        previous = byte;
    }
    if map.end.is_none() {
        return Err(malformed(number, "the mapfile lists no blocks"));
    }
    let parts = Span::new(0, len).split_by(&Span::merged(map.read));
    Ok(parts.into_iter().filter(|&(_, is_read)| !is_read).map(|(part, _)| part).collect())
}

#[derive(Default)]
struct Mapfile {
    has_status: bool,
    /// Of the last block.
    end: Option<u64>,
    read: Vec<Span>,
}

impl Mapfile {
    fn add(&mut self, line: &str) -> Result<(), String> {
        let words: Vec<&str> =
            line.split('#').next().unwrap_or_default().split_whitespace().collect();
        let is_state = |word: &str| word == READ || UNREAD.contains(&word);
        match words[..] {
            [] => {}
            [position, phase] | [position, phase, _]
                if !self.has_status && (is_state(phase) || PHASES.contains(&phase)) =>
            {
                number(position)?;
                self.has_status = true;
            }
            _ if !self.has_status => return Err("expected a status line, such as `0x0 + 1`".into()),
            [position, size, state] if is_state(state) => {
                let block = Span::new(number(position)?, number(size)?);
                if let Some(end) = self.end.filter(|&end| block.start < end) {
                    return Err(format!("this block starts before the last one ends, at {end:#x}"));
                }
                self.end = Some(block.end());
                if state == READ {
                    self.read.push(block);
                }
            }
            _ => return Err("expected a position, a size and one of + - ? * /".into()),
        }
        Ok(())
    }
}

fn number(word: &str) -> Result<u64, String> {
    let (digits, radix) = match word.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&word[2..], 16),
        [b'0', ..] => (word, 8),
        _ => (word, 10),
    };
    u64::from_str_radix(digits, radix)
        .map_err(|_| format!("`{}` is not a number", text::escape(word.as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(map: impl AsRef<[u8]>) -> Result<Vec<Span>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), map).unwrap();
        unread(file.path(), 0x5000)
    }

    #[test]
    fn all_that_is_not_marked_as_read_is_unread() {
        let map = "# Mapfile\r\n0x400 ? 1\n\n0 0x1000 + # good\n0x1000 512 -\n0x1200 0x200 *\n0x1400 0x2C00 +";
        assert_eq!(parsed(map).unwrap(), [Span::new(0x1000, 0x400), Span::new(0x4000, 0x1000)]);
    }

    #[test]
    fn line_ends_and_encodings_make_no_difference() {
        for end in ["\n", "\r\n", "\r"] {
            let map = ["# Mapfile", "0 + 1", "0 0x1000 +", "0x1000 0x4000 -", ""].join(end);
            let marked = format!("\u{FEFF}{map}");
            let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [map.clone().into_bytes(), marked.into_bytes(), little, big] {
                assert_eq!(parsed(bytes).unwrap(), [Span::new(0x1000, 0x4000)]);
            }
            assert!(parsed(map + "rubbish").unwrap_err().to_string().contains("line 5:"));
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (map, words) in [
            ("", "line 1: the mapfile lists no blocks"),
            ("0 0x100 +\n", "line 1: expected a status line"),
            ("0 +\n0 0x100 !\n", "line 2: expected a position"),
            ("0 +\n# note\n0 0xZZ +\n", "line 3: `0xZZ` is not a number"),
            ("0 +\n0 0x100 +\n0x80 0x100 -\n", "line 3: this block starts before"),
        ] {
            let message = parsed(map).unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }
}
